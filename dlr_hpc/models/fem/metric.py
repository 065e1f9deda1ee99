"""The matrix W of a finite-element step: the mass, plus ``dt Ā`` if the step is semi-implicit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from dlr_hpc.draws import normal_by_key
from dlr_hpc.errors import RunError
from dlr_hpc.linalg import lazy
from dlr_hpc.linalg.factors import Factors, scale_rows
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.operators import Operators, Sparse
from dlr_hpc.linalg.sparse import Solver, from_local_rows
from dlr_hpc.models.fem import matrices
from dlr_hpc.models.fem.assembly.terms import OperatorTerm
from dlr_hpc.models.fem.forms.symbols import FactorTable
from dlr_hpc.models.fem.frozen import FrozenReference, VaryingDiffusion
from dlr_hpc.models.fem.reference import (
    DiffusionReference,
    ExchangeReference,
    Margins,
    StiffOperators,
)
from dlr_hpc.models.fem.stability import largest_eigenvalue, spurious_growth
from dlr_hpc.models.protocol import Metric
from dlr_hpc.stack import release_free_memory

_FASTEST = 3
_MOST_GROWTH = 2.0
_HARMLESS_GROWTH = 1.1


@dataclass(frozen=True)
class Transport:
    """The linear terms of the variables that a flow carries, without their coupling.

    Attributes:
        speeds: the factors of the advection terms.
        rows: a mask of those variables' free rows.
    """

    term: OperatorTerm
    speeds: FactorTable
    rows: np.ndarray


@dataclass(frozen=True)
class StepMatrices:
    """What W is made of. Rows with a Dirichlet condition are in the mass's diagonal alone.

    Attributes:
        lumped: whether `mass` is diagonal.
        start: the time of the first step, and the particles' state then.
    """

    layout: Layout
    step: float
    implicit: bool
    mass: Sparse
    lumped: bool
    diffusion: StiffOperators | None
    exchange: StiffOperators | None
    varying: VaryingDiffusion | None
    transport: Transport | None
    start: tuple[float, Callable[[np.ndarray], Factors]]
    dimension: int


class StepMetric(Metric):
    """W for one ensemble. An explicit step keeps an Ā too, to know its stability limit."""

    def __init__(self, parts: StepMatrices) -> None:
        """Collective."""
        self._parts = parts
        layout, step = parts.layout, parts.step if parts.implicit else None
        self.mass = matrices.diagonal(layout, parts.mass)
        self.factorisations = 0
        self._references: dict[str, DiffusionReference | ExchangeReference | FrozenReference] = {}
        self._frozen = None
        if parts.diffusion:
            self._references["diffusion"] = DiffusionReference(parts.diffusion)
        if parts.exchange:
            self._references["exchange"] = ExchangeReference(parts.exchange, self.mass, step)
        if parts.varying:
            self._frozen = FrozenReference(layout, parts.varying, self.mass, step)
            self._references["varying"] = self._frozen
        self._timed = any(stiff and stiff.timed for stiff in (parts.diffusion, parts.exchange))
        self._margins = Margins(1.5, 1.8, True) if parts.implicit else Margins(1.0, 1.0, False)
        self._t = parts.start[0]
        self._fitted = self._surveyed = False
        self._inverse_mass = 1.0 / self.mass
        self._solver: Solver | None = None
        self._matrix: Operators
        if parts.lumped:
            self._matrix = Operators(layout, [parts.mass])

    def adapt(self, theta: np.ndarray) -> None:
        if self._frozen and not self._fitted:
            self._frozen.survey(self._t, self._parts.start[1](theta), theta)
            self._surveyed = True
        t, margins = self._t, self._margins
        # The varying part has nothing new to say until the next survey.
        due = [r for r in self._references.values() if r is not self._frozen or self._surveyed]
        self._surveyed = False
        if self._fitted and all(reference.holds(t, theta, margins) for reference in due):
            return
        for reference in due:
            reference.fit(t, theta, margins)
        first = not self._fitted
        self._rebuild()
        if first and self._parts.transport:
            self._require_stable_transport(self._parts.transport, theta)

    def follow(self, t: float, state: Factors, theta: np.ndarray) -> None:
        """Suit W to the time and the state, if the stiffness depends on them. Collective."""
        if self._frozen:
            self._frozen.survey(t, state, theta)
            self._surveyed = True
        if self._frozen or self._timed:
            self._t = t
            self.adapt(theta)

    def _rebuild(self) -> None:
        parts = self._parts
        stiff = matrices.summed(parts.layout, (r.matrix() for r in self._references.values()))
        if parts.implicit:
            self._factorise(parts.mass + parts.step * stiff)
        else:
            if not (parts.lumped or self._solver):
                self._factorise(parts.mass)
            self._require_stable(stiff)
        self._fitted = True

    def _factorise(self, rows: Sparse) -> None:
        layout = self._parts.layout
        if self._solver:
            self._solver.destroy()
        self._matrix = Operators(layout, [rows])
        matrix = from_local_rows(layout.comm, rows, layout.local_size)
        self._solver = Solver(layout.comm, matrix, self._parts.dimension, self.for_one_run)
        matrix.destroy()  # the solver keeps it for as long as it needs it
        self.factorisations += 1
        release_free_memory()

    def _require_stable(self, stiff: Sparse) -> None:
        layout, step = self._parts.layout, self._parts.step
        rate = largest_eigenvalue(layout, Operators(layout, [stiff]), self, self.mass)
        longest = 2 / max(rate, 1e-100)
        if not step <= longest:
            raise RunError(
                f"time.step = {step:g} is unstable: on this mesh, an explicit step of the stiffest "
                f"particle must be under {longest:.3g}. Set time.step = "
                f'{_rounded_down(0.9 * longest)}, or time.scheme = "semi-implicit", '
                "which has no such limit."
            )
        self._margins = Margins(1.0, longest / step, False)

    def _growth(self, transport: Transport, theta: np.ndarray) -> float:
        """For the mean particle, and those with the strongest flow."""
        layout, t = self._parts.layout, self._t
        fastest = np.unique(np.abs(transport.speeds(t, theta)).argmax(axis=0))[:_FASTEST]
        some = np.unique(np.vstack([theta.mean(axis=0), theta[fastest]]), axis=0)
        noise = normal_by_key(layout.keys, 0, "stability") * transport.rows
        start = np.repeat(noise[:, None], len(some), axis=1)
        return spurious_growth(
            layout, lambda X: transport.term.evaluate(t, X, some), self, self._parts.step, start
        )

    def _require_stable_transport(self, transport: Transport, theta: np.ndarray) -> None:
        if (growth := self._growth(transport, theta)) <= _MOST_GROWTH:
            return
        remedy = "Shorten time.step, or add diffusion."
        for halvings in range(1, 11):
            step = self._parts.step / 2**halvings
            shorter = StepMetric(replace(self._parts, step=step, transport=None))
            shorter.adapt(theta)
            if shorter._growth(transport, theta) <= _HARMLESS_GROWTH:
                remedy = f"Set time.step = {_rounded_down(step)} or less."
                break
        raise RunError(
            f"time.step = {self._parts.step:g} is unstable for the advection in this model, which "
            f"both schemes step explicitly: it makes a disturbance {growth:.2g} times as large. "
            f"{remedy} The step should be well under 2 × diffusivity / speed²."
        )

    def solve(self, columns: np.ndarray) -> np.ndarray:
        if self._solver:
            return self._solver(columns, out=columns)
        scale_rows(columns, self._inverse_mass)
        return columns

    def apply(self, columns: np.ndarray) -> np.ndarray:
        return self._matrix(columns)

    def gram(self, columns: np.ndarray, rows: slice) -> np.ndarray:
        return lazy.inner(columns[rows], [self._matrix.images(columns)], rows.start)

    def state(self) -> dict[str, np.ndarray]:
        weights = {name: reference.weights.copy() for name, reference in self._references.items()}
        return {"time": np.array([self._t]), **weights}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._t = float(state["time"][0])
        for name, reference in self._references.items():
            reference.restore(np.array(state[name]))
        self._rebuild()


def _rounded_down(step: float) -> str:
    digit = 10.0 ** np.floor(np.log10(step) - 1)
    return f"{np.floor(step / digit + 1e-9) * digit:.2g}"
