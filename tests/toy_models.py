"""Small models with known answers, written straight against the model protocol."""

from unittest.mock import patch

import numpy as np
import scipy.sparse

from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.operators import Operators
from dlr_hpc.models.protocol import Capacity, Equation, Model, Sensors
from dlr_hpc.models.terms import FactoredTerm, OperatorTerm, SampledTerm
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI

SPLITS = ("even", "one process empty", "one process short")


def low_rank_only():
    """Within it, an automatic rank does not go to full order, and so is put to the test."""
    return patch("dlr_hpc.run.problem.full_order_fits", lambda *_: False)


def own_rows(comm, size, split="even"):
    """This process's slice of `size` rows."""
    ends = [size * p // comm.size for p in range(comm.size + 1)]
    if comm.size > 1 and split != "even":
        ends[1] = 0 if split == "one process empty" else min(2, ends[1])
    return slice(ends[comm.rank], ends[comm.rank + 1])


def gathered(comm, local):
    return np.concatenate(comm.allgather(np.array(local)))


def layout_of(comm, sizes, split):
    """Variables of these sizes; the keys are the rows of the whole state."""
    starts = np.cumsum([0, *sizes])
    rows = [np.arange(n)[own_rows(comm, n, split)] + s for n, s in zip(sizes, starts, strict=False)]
    return Layout(comm, {f"x{v}": len(r) for v, r in enumerate(rows)}, np.concatenate(rows))


def whole(layout, local):
    """All rows on every process, in the order of the keys."""
    result = np.zeros((layout.size, *local.shape[1:]))
    result[layout.keys.astype(int)] = local
    return total(layout.comm, result)


class MatrixSensors(Sensors):
    def __init__(self, layout, H, settings):
        self.layout, self.H = layout, H[:, layout.keys.astype(int)]
        self.comm, self.keys, self.entries = MPI.COMM_SELF, np.arange(len(H)), np.arange(len(H))
        self._names = [s.name for s in settings]

    def names(self):
        return self._names

    def read(self, state, theta, t=0.0):
        return state.with_left(total(self.layout.comm, self.H @ state.left))


class FieldSensors(Sensors):
    def __init__(self, layout):
        self.comm, self.keys = layout.comm, layout.keys
        self.entries = np.zeros(layout.local_size, dtype=int)

    def names(self):
        return [f"x{key:03}" for key in self.keys]

    def read(self, state, theta, t=0.0):
        return state


class Affine(FactoredTerm):
    def __init__(self, layout, A, B):
        rows = layout.keys.astype(int)
        self.layout, self.A, self.B = layout, A[rows], B[rows]

    def evaluate(self, t, X, theta):
        return self.A @ whole(self.layout, X) + np.cos(t) * self.B @ theta.T

    def factors(self, t, state, theta):
        L = self.A @ whole(self.layout, state.V)
        return [Factors(L, state.Z), Factors(np.cos(t) * self.B, theta)]

    def forcing(self, t, theta):
        return theta


class One:
    """The factor of an operator that depends on nothing."""

    timed, uncertain = False, ()

    def __call__(self, t, theta):
        return np.ones((len(theta), 1))


def dense_capacity(layout, W):
    """W is numbered by the keys, and PETSc's columns by process."""
    own = layout.keys.astype(int)
    rows = scipy.sparse.csr_matrix(W[np.ix_(own, gathered(layout.comm, own))])
    return Capacity(OperatorTerm(Operators(layout, [rows]), One()), nodal=W.diagonal()[own])


class ToyEquation(Equation):
    def __init__(self, model):
        self.layout, self._terms = model.layout, model.terms
        self._start = model.start[self.layout.keys.astype(int)]
        if model.weighted:
            self.capacity = dense_capacity(self.layout, model.W)

    def initial_state(self, t, theta, rng):
        draws = rng.standard_normal((len(theta), self._start.shape[1] - 1))
        return Factors(self._start.copy(), np.c_[np.ones(len(theta)), draws])

    def terms(self, dt, order):
        return self._terms


class Linear(Model):
    """``W x' = A x + cos(t) B θ``, with a start of rank `prior_rank`."""

    def __init__(self, comm, split="even", sizes=(40,), prior_rank=3, forcings=2, weighted=True):
        rng, d = np.random.default_rng(1), sum(sizes)
        self.layout = layout_of(comm, sizes, split)
        self.A = rng.standard_normal((d, d)) / np.sqrt(d) - np.eye(d)
        self.B = rng.standard_normal((d, forcings))
        self.start = rng.standard_normal((d, 1 + prior_rank))
        self.H = rng.standard_normal((5, d))
        self.W = np.eye(d)
        if weighted:
            for first, size in zip(np.cumsum([0, *sizes]), sizes, strict=False):
                root = rng.standard_normal((size, size)) / np.sqrt(size)
                self.W[first : first + size, first : first + size] += root @ root.T
        self.weighted = weighted
        self.parameters = [f"f{j}" for j in range(forcings)]
        self.terms = [Affine(self.layout, self.A, self.B)]

    def defaults(self):
        return {
            "time": {"step": 0.05, "end": 1.0},
            "parameters": {n: {"mean": 0.0, "std": 1.0, "true": 0.7} for n in self.parameters},
            "observations": {"sensors": [{"name": f"s{j}", "std": 0.5} for j in range(5)]},
            "filter": {"method": "filter", "particles": 30},
        }

    def discretise(self):
        return ToyEquation(self)

    def sensors(self, settings):
        if settings[0].field:
            return FieldSensors(self.layout)
        return MatrixSensors(self.layout, self.H[: len(settings)], settings)


class Saturating(SampledTerm):
    """``θ₀ b − θ₁ tanh(x)``, row by row."""

    def __init__(self, b):
        self.b = b[:, None]

    def evaluate(self, t, X, theta):
        return theta[:, 0] * self.b - theta[:, 1] * np.tanh(X)

    def rows(self, t, state, theta, rows):
        return theta[:, 0] * self.b[rows] - theta[:, 1] * np.tanh(state.V[rows] @ state.Z.T)


class Nonlinear(Linear):
    def __init__(self, comm, split="even", sizes=(150, 90)):
        super().__init__(comm, split, sizes, prior_rank=0, weighted=False)
        self.start = np.cos(np.linspace(0, 5, sum(sizes)))[:, None]
        self.terms = [
            Saturating(np.sin(np.linspace(0, 9, sum(sizes)))[self.layout.keys.astype(int)])
        ]

    def defaults(self):
        prior = {"mean": 1.0, "std": 0.2, "true": 1.2}
        return super().defaults() | {
            "parameters": dict.fromkeys(self.parameters, prior),
            "filter": {"method": "filter", "particles": 80},
        }


def linear(request):
    return Linear(request.comm)


def nonlinear(request):
    return Nonlinear(request.comm)
