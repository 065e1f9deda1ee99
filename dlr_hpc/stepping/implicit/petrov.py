"""The projection for equations on which Galerkin's is not stable, such as saddle points."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.tall import TallMatrix
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner
from dlr_hpc.stepping.implicit.projection import Projection


class PetrovProjection(Projection):
    """Tests with ``W⁻ᵀ B``, so that a central particle's small Jacobian is the identity.

    Quadratic terms get tensors, if the equation has no other remainder.
    """

    def __init__(self, linear: LinearPart, basis: Basis, W: Preconditioner) -> None:
        self._tests = TallMatrix(linear.layout.comm, np.empty((linear.layout.local_size, 0)))
        super().__init__(linear, basis, W)
        if linear.has_tensors:
            self.remainder, self.products = None, linear.equation.quadratics
            self.forget()

    @property
    def tests(self) -> TallMatrix:
        return self._tests

    def _set_tests(self, columns: np.ndarray) -> None:
        self._tests.destroy()
        self._tests = TallMatrix(self._comm, np.asfortranarray(columns))

    def forget(self) -> None:
        super().forget()
        self._set_tests(self._tests.local[:, :0])

    def update(self, probes: np.ndarray) -> None:
        if self._W.reference is not self._reference:
            self.forget()
        super().update(probes)

    def _project_columns(self, known: int) -> None:
        new = self._basis.norm.weights[:, None] * self._basis.matrix.local[:, known:]
        self._set_tests(np.hstack([self._tests.local, self._W.solve_transposed(new)]))
        super()._project_columns(known)

    def _read_by(self, number: int, k: int) -> np.ndarray:
        """Which of the first k columns a quadratic term reads."""
        return np.flatnonzero(np.isin(self._basis.variables[:k], self.products[number].variables))

    def _slices(self, number: int, tests: np.ndarray, k: int) -> np.ndarray:
        own, slices = self._read_by(number, k), np.zeros((tests.shape[1], k, k))
        if len(own):
            term = self._linear.equation.quadratics[number]
            slices[:, own[:, None], own] = term.tested(tests, self._basis.matrix.local[:, own])
        return slices

    def _fill_tensor(self, number: int, known: int) -> None:
        tensor, B, T = self.tensors[number], self._basis.matrix.local, self._tests.local
        own = self._read_by(number, B.shape[1])
        new = own[own >= known]
        if T.shape[1] - known + len(new) < len(own):
            tensor[self.checks + known :, :known, :known] = self._slices(
                number, T[:, known:], known
            )
        else:  # All anew takes fewer assemblies.
            new = own
        tests, term = np.hstack([self.dual.local, T]), self._linear.equation.quadratics[number]
        slices = term.along(tests, B[:, new], B[:, own])
        tensor[:, new[:, None], own] = tensor[:, own, new[:, None]] = slices

    def rotate(self, rotation: np.ndarray) -> None:
        self._set_tests(self._tests.local @ rotation)
        super().rotate(rotation)

    def destroy(self) -> None:
        self._tests.destroy()
        super().destroy()

    def state(self, probes: np.ndarray) -> Mapping[str, Any]:
        """The tests are too large to store, so a resume makes all anew."""
        return {}
