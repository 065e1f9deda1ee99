"""Assemble a form for many particles at once, on all cells or around a few rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.halo import Halo
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.forms.symbols import Symbols
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.parallel import total


class _Integral:
    """The kernel of a form of one integral, and its arguments for each cell or facet."""

    def __init__(self, form: ufl.Form, symbols: Symbols, rows_of_cells: np.ndarray) -> None:
        self._kernel = kernel = compat.element_kernel(form, symbols.state)
        self._diagonal = len(form.arguments()) == 2
        sides = kernel.cells.shape[1]
        self.rows = rows_of_cells[kernel.cells].reshape(-1, sides * rows_of_cells.shape[1])
        values = [np.ravel(constant.value) for constant in form.constants()]
        starts = np.cumsum([0, *map(len, values)])
        self._constants = np.concatenate([np.empty(0), *values])
        self._scalars = [
            (start, symbols.scalars[constant])
            for start, constant in zip(starts, form.constants(), strict=False)
            if constant in symbols.scalars
        ]

    def add(
        self,
        t: float,
        X: np.ndarray,
        theta: np.ndarray,
        out: np.ndarray,
        entities: np.ndarray | slice,
        rows: np.ndarray,
    ) -> None:
        """Add the contributions of `entities`, whose unknowns are in `rows` of X and `out`."""
        constants = np.tile(self._constants, (out.shape[1], 1))
        for column, formula in self._scalars:
            constants[:, column] = formula(t, theta)
        kernel = self._kernel
        _native.add_elements(
            kernel.address,
            kernel.points,
            kernel.corners[entities],
            kernel.coefficients[entities],
            kernel.facets[entities],
            kernel.permutations[entities],
            rows,
            kernel.state_offset,
            self._diagonal,
            constants,
            X,
            out,
        )


class ElementLoop:
    """The vector of a sum of linear forms, or the diagonal of bilinear ones, for each particle.

    It runs the kernels that DOLFINx would, so whatever DOLFINx can assemble works. Every method
    is collective, and its result is valid until the next call.
    """

    def __init__(
        self, unknowns: Unknowns, symbols: Symbols, forms: Sequence[ufl.Form], fixed: np.ndarray
    ) -> None:
        """The result is zero on the local rows that `fixed` marks."""
        self._layout = unknowns.layout
        self._fixed = fixed
        self.halo = Halo(self._layout, unknowns.global_rows)
        rows = self.halo.locate(unknowns.global_rows)[compat.kernel_dofs(unknowns.space)]
        self._integrals = [_Integral(form, symbols, rows) for form in forms]
        self._memory = np.empty(0)

    def everywhere(self, t: float, extended: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """All local rows, for particles given with their ghost rows (see `halo`)."""
        if self._memory.size < extended.size:
            self._memory = np.empty(extended.size)
        out = self._memory[: extended.size].reshape(extended.shape)
        out.fill(0.0)
        for integral in self._integrals:
            integral.add(t, extended, theta, out, slice(None), integral.rows)
        local = self.halo.collected(out)
        local[self._fixed] = 0.0
        return local

    def at_rows(self, t: float, state: Factors, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Some local rows. Each process assembles its own cells around anyone's rows."""
        comm, halo = self._layout.comm, self.halo
        rows = np.asarray(rows, dtype=np.int64)
        asked = comm.allgather(rows + self._layout.offsets[comm.rank])
        places = halo.locate(np.concatenate(asked))
        held = places[places >= 0]

        entities = [_around(touching, held) for touching in self._touching]
        touched = [part.rows[some] for part, some in zip(self._integrals, entities, strict=True)]
        stencil = np.unique(np.concatenate([held, *(part.ravel() for part in touched)]))
        own = np.searchsorted(stencil, halo.local_size)
        ghosts = halo.ghost_rows(state.left)[stencil[own:] - halo.local_size]
        near = state.with_left(np.concatenate([state.left[stencil[:own]], ghosts]))
        X = np.ascontiguousarray(near.rows(slice(None)))

        out = np.zeros_like(X)
        for integral, some, part in zip(self._integrals, entities, touched, strict=True):
            integral.add(t, X, theta, out, some, np.searchsorted(stencil, part).astype(np.int32))
        values = np.zeros((len(places), len(theta)))
        values[places >= 0] = out[np.searchsorted(stencil, held)]
        start = sum(map(len, asked[: comm.rank]))
        mine = total(comm, values)[start : start + len(rows)]
        mine[self._fixed[rows]] = 0.0
        return mine

    @cached_property
    def _touching(self) -> list[scipy.sparse.csr_matrix]:
        """For each integral, the entities that touch each row."""
        incidences = []
        for integral in self._integrals:
            rows = integral.rows
            starts = np.arange(len(rows) + 1) * rows.shape[1]
            entries = (np.ones(rows.size, bool), rows.ravel(), starts)
            incidences.append(scipy.sparse.csc_matrix(entries, (self.halo.size, len(rows))).tocsr())
        return incidences


def _around(touching: scipy.sparse.csr_matrix, rows: np.ndarray) -> np.ndarray:
    starts = touching.indptr[rows]
    counts = touching.indptr[rows + 1] - starts
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.unique(touching.indices[np.repeat(starts, counts) + within])
