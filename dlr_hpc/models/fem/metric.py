"""The matrix W of a finite-element step: the mass, plus ``dt Ā`` if the step is semi-implicit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dlr_hpc.draws import normal_by_key
from dlr_hpc.errors import RunError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.sparse import Solver, SparseOperator, from_local_rows
from dlr_hpc.models.fem import matrices
from dlr_hpc.models.fem.frozen import FrozenReference, VaryingDiffusion
from dlr_hpc.models.fem.matrices import Sparse
from dlr_hpc.models.fem.reference import (
    DiffusionReference,
    ExchangeReference,
    Margins,
    StiffOperators,
)
from dlr_hpc.models.fem.workspace import Workspace
from dlr_hpc.models.protocol import Metric

_LANCZOS_STEPS = 60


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
    start: tuple[float, Callable[[np.ndarray], Factors]]


class StepMetric(Metric):
    """W for one ensemble. An explicit step keeps an Ā too, to know its stability limit."""

    def __init__(self, parts: StepMatrices) -> None:
        """Collective."""
        self._parts = parts
        layout, step = parts.layout, parts.step if parts.implicit else None
        self.mass = matrices.diagonal(layout, parts.mass)
        self.diagonal = parts.lumped and not parts.implicit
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
        self._inverse_mass = 1.0 / self.mass[:, None]
        self._weighted = Workspace("F")
        self._solver: Solver | None = None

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
        self._rebuild()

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
            if not (self.diagonal or self._solver):
                self._factorise(parts.mass)
            self._require_stable(stiff)
        self._fitted = True

    def _operator(self, rows: Sparse) -> SparseOperator:
        layout = self._parts.layout
        return SparseOperator(layout.comm, from_local_rows(layout.comm, rows, layout.local_size))

    def _factorise(self, rows: Sparse) -> None:
        if self._solver:
            self._solver.destroy()
        self._matrix = self._operator(rows)
        self._solver = Solver(self._parts.layout.comm, self._matrix.matrix)
        self.factorisations += 1

    def _require_stable(self, stiff: Sparse) -> None:
        step = self._parts.step
        longest = 2 / max(self._largest_eigenvalue(self._operator(stiff)), 1e-100)
        if not step <= longest:
            digit = 10.0 ** np.floor(np.log10(0.9 * longest) - 1)
            raise RunError(
                f"time.step = {step:g} is unstable: on this mesh, an explicit step of the stiffest "
                f"particle must be under {longest:.3g}. Set time.step = "
                f'{np.floor(0.9 * longest / digit) * digit:.2g}, or time.scheme = "semi-implicit", '
                "which has no such limit."
            )
        self._margins = Margins(1.0, longest / step, False)

    def _largest_eigenvalue(self, stiff: SparseOperator) -> float:
        """Of W⁻¹Ā, by a fixed number of Lanczos steps from a start that no partition changes."""
        layout = self._parts.layout

        def dot(a: np.ndarray, b: np.ndarray) -> float:
            return layout.comm.allreduce(float(np.vdot(a, b)))

        # `image` is W times the Lanczos vector.
        image = (normal_by_key(layout.keys, 0, "stability") * np.sqrt(self.mass))[:, None]
        previous = np.zeros_like(image)
        diagonal: list[float] = []
        norms: list[float] = []
        for _ in range(min(_LANCZOS_STEPS, layout.size)):
            vector = self.solve(image.copy())
            norm = np.sqrt(max(dot(vector, image), 0.0))
            if diagonal and norm <= 1e-10 * max(diagonal):
                break
            vector, image = vector / norm, image / norm
            product = stiff(vector)
            diagonal.append(dot(vector, product))
            norms.append(norm)
            image, previous = product - diagonal[-1] * image - norm * previous, image
        values = scipy.linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(norms[1:]))
        return 1.005 * float(values[-1])  # Lanczos approaches it from below

    def solve(self, columns: np.ndarray) -> np.ndarray:
        if self._solver:
            return self._solver(columns)
        columns *= self._inverse_mass
        return columns

    def apply(self, columns: np.ndarray) -> np.ndarray:
        if self._solver:
            return self._matrix(columns)
        return np.multiply(columns, self.mass[:, None], out=self._weighted(*columns.shape))

    def state(self) -> dict[str, np.ndarray]:
        weights = {name: reference.weights.copy() for name, reference in self._references.items()}
        return {"time": np.array([self._t]), **weights}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self._t = float(state["time"][0])
        for name, reference in self._references.items():
            reference.restore(np.array(state[name]))
        self._rebuild()
