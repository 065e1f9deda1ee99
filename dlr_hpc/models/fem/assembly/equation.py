"""Assemble a weak form ``capacity + rest = 0`` into ``M x_t = r``, where r is minus the rest."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse
import ufl

from dlr_hpc.errors import InputError, ParticleFailed
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.operators import Operators
from dlr_hpc.linalg.sparse import Rows
from dlr_hpc.models.fem.assembly.elements import ElementLoop
from dlr_hpc.models.fem.assembly.known_data import KnownData
from dlr_hpc.models.fem.assembly.nodal import BoundaryValues, NodalValues, joined
from dlr_hpc.models.fem.assembly.positivity import Positivity
from dlr_hpc.models.fem.assembly.terms import (
    GeneralRemainder,
    GeneralTerm,
    LinearRemainder,
    MovingLoad,
    PolynomialTerm,
)
from dlr_hpc.models.fem.definition import Definition
from dlr_hpc.models.fem.forms.pieces import Path, Piece, forms_of, grouped, has_rate
from dlr_hpc.models.fem.forms.summands import ONE
from dlr_hpc.models.fem.forms.symbols import Depends, Expr, FactorTable
from dlr_hpc.models.fem.random_fields.karhunen_loeve import gaussian_kernel, random_field
from dlr_hpc.models.fem.random_fields.node_samples import node_volumes
from dlr_hpc.models.protocol import Boundary, Capacity, DifferentiableEquation, Normals
from dlr_hpc.models.terms import FixedLoad, Load, NodalProduct, OperatorTerm, Term
from dlr_hpc.parallel import together
from dlr_hpc.settings import NoiseSettings
from dlr_hpc.stack import MPI

_NEGATIVE_DIFFUSION = (
    "the diffusion coefficient is not positive everywhere for {who}, so the problem is ill-posed. "
    "Bound the parameter (lower = 0) or narrow its prior, write an uncertain field as exp(field), "
    "and check the sign: beside u_t * v, diffusion is +k * inner(grad(u), grad(v))."
)
_NEGATIVE_CAPACITY = (
    "the capacity that multiplies u_t is not positive everywhere for {who}, so the problem is "
    "ill-posed. Bound the parameter (lower = 0) or narrow its prior, and check the sign."
)


class FiniteElementEquation(DifferentiableEquation):
    """Terms that only one kind of step uses are compiled when its stepper asks for them."""

    memory_order = "C"

    def __init__(self, definition: Definition) -> None:
        """Collective."""
        self._unknowns, self._symbols = unknowns, symbols = definition.unknowns, definition.symbols
        self.layout, self.dimension = unknowns.layout, unknowns.space.mesh.topology.dim
        self._initial = NodalValues(unknowns, symbols, definition.initial)
        self._initial_modes = [modes for _, modes in sorted(definition.initial_modes.items())]
        values = NodalValues(unknowns, symbols, definition.dirichlet)
        self._free = ~values.marked
        if definition.dirichlet:
            self.boundary = Boundary(values.marked, BoundaryValues(values))
        self._inputs = symbols.inputs(definition.expressions(), definition.series)
        self.corners, self._data = definition.corners(), KnownData(definition)

        paths = definition.paths
        self._polynomial = [piece for piece in paths[Path.POLYNOMIAL] if piece.degree]
        self._sampled = paths[Path.SAMPLED]
        self._signs: list[tuple[Positivity, str]] = []
        self.capacity = self._capacity(paths[Path.CAPACITY])
        self.linear = self._linear([piece for piece in paths[Path.ASSEMBLED] if piece.degree])
        self.loads = self._loads(paths)
        self.products = self._products(paths[Path.NODAL])
        if sum(map(len, paths.values())) == len(paths[Path.CAPACITY]) and not self.boundary:
            raise InputError("the equation holds nothing but its time derivative.")

    def initial_state(self, t: float, theta: np.ndarray, rng: Normals) -> Factors:
        noise = [
            Factors(modes, rng.standard_normal((len(theta), modes.shape[1])))
            for modes in self._initial_modes
        ]
        inside = joined([self._initial(t, theta), *noise])
        if self.boundary is None:
            return inside
        inside.left[self.boundary.held] = 0.0
        return joined([inside, self.boundary.values(t, theta)])

    def terms(self, dt: float, order: int) -> Sequence[Term]:
        return self._terms

    def check(self, t: float, theta: np.ndarray, dt: float | None = None) -> None:
        for positivity, message in self._signs:
            if len(bad := positivity.negative(t, theta)):
                who = f"{len(bad)} of {len(theta)} particles, first for particle {{particle}}"
                raise ParticleFailed(message.format(who=who), int(bad[0]))

    def inputs(self, t: float, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([np.empty(0), *(np.ravel(f(t, theta)) for f in self._inputs)])

    def warnings(self) -> list[str]:
        return self._data.warnings()

    def noise_modes(self, settings: NoiseSettings) -> np.ndarray:
        names = self.layout.names
        if settings.length is None:
            raise InputError("give the noise a correlation length.", "model.noise.length")
        if settings.quantity is None and len(names) > 1:
            raise InputError(f"name one of {', '.join(names)}.", "model.noise.quantity")
        kernel = gaussian_kernel(settings.length, settings.std or 0.0)
        field = random_field(self._unknowns, kernel, settings.modes, variable=settings.quantity)
        return field.modes * self._free[:, None]

    @cached_property
    def volumes(self) -> np.ndarray:
        variables = range(len(self.layout.names))
        return np.concatenate([node_volumes(self._unknowns, v) for v in variables])

    @cached_property
    def remainder(self) -> GeneralRemainder | None:
        if not (pieces := self._polynomial + self._sampled):
            return None
        forms = [-form for form in forms_of(pieces, with_factors=True)]
        degrees = {self._fixed_degree(piece) for piece in pieces}
        kind = LinearRemainder if degrees == {1} else GeneralRemainder
        remainder = kind(self._loop(forms), self._symbols, forms)
        remainder.affine = degrees <= {0, 1}
        return remainder

    def _fixed_degree(self, piece: Piece) -> int | None:
        """In the state and its rate together; None if it is no polynomial, or holds the time."""
        depends = self._symbols.depends(piece.factor * piece.summand.coefficient)
        if depends & (Depends.STATE | Depends.RATE | Depends.TIME):
            return None
        return piece.degree + len(piece.summand.having(Depends.RATE))

    @cached_property
    def _terms(self) -> list[Term]:
        terms: list[Term] = [*filter(None, [self.linear]), *self.loads, *self.products]
        for (g, degree), group in grouped(self._polynomial, lambda p: (p.factor, p.degree)).items():
            loop = self._loop([-form for form in forms_of(group)])
            variables = sorted({variable for piece in group for variable in piece.variables})
            terms.append(PolynomialTerm(loop, degree, variables, self._table([g])))
        if self._sampled:
            forms = [-form for form in forms_of(self._sampled, with_factors=True)]
            terms.append(GeneralTerm(self._loop(forms)))
        return terms

    def _table(self, factors: Iterable[Expr]) -> FactorTable:
        return FactorTable(self._symbols, list(factors))

    def _loop(self, forms: Sequence[ufl.Form]) -> ElementLoop:
        return ElementLoop(self._unknowns, self._symbols, forms, ~self._free)

    def _require_finite(self, values: np.ndarray, pieces: Sequence[Piece]) -> None:
        with together(self.layout.comm):
            if not np.isfinite(values).all():
                raise InputError(
                    f"a term on {pieces[0].place} is not finite: look for a division by zero, or "
                    "a root or logarithm of a negative number"
                )

    def _matrix(self, pieces: Sequence[Piece], of: Expr) -> Rows:
        """The matrix of pieces that are linear in the state, or in its rate."""
        trial = {of: ufl.TrialFunction(self._unknowns.space)}
        parts = (self._unknowns.assemble_matrix(ufl.replace(f, trial)) for f in forms_of(pieces))
        matrix = sum(parts, start=Rows((self.layout.local_size, self.layout.size)))
        self._require_finite(matrix.data, pieces)
        return matrix

    def _vector(self, pieces: Sequence[Piece]) -> np.ndarray:
        vector = np.sum([self._unknowns.assemble_vector(form) for form in forms_of(pieces)], axis=0)
        self._require_finite(vector, pieces)
        return -vector * self._free

    def _diagonal(self, matrix: Rows) -> np.ndarray:
        first = int(self.layout.offsets[self.layout.comm.rank])
        return matrix.diagonal(first) if self.layout.local_size else np.empty(0)

    def _operator_term(self, parts: dict[Expr, Rows]) -> OperatorTerm:
        rows = list(parts.values())
        if not self._free.all():
            rows = [Rows(scipy.sparse.diags(1.0 * self._free) @ matrix) for matrix in rows]
        return OperatorTerm(Operators(self.layout, rows), self._table(parts))

    def _require_positive(self, diagonals: dict[Expr, np.ndarray], message: str) -> None:
        columns = np.column_stack(list(diagonals.values())) * self._free[:, None]
        self._signs.append((Positivity(self.layout.comm, columns, self._table(diagonals)), message))

    def _capacity(self, pieces: Sequence[Piece]) -> Capacity:
        comm = self.layout.comm
        groups = {ONE: [], **grouped(pieces, lambda piece: piece.factor)}
        if len(groups) > 1 and not groups[ONE]:
            del groups[ONE]
        parts = {g: self._matrix(group, self._symbols.rate) for g, group in groups.items()}
        diagonals = {g: self._diagonal(matrix) for g, matrix in parts.items()}
        constant = list(parts) == [ONE]
        reached = diagonals[ONE] > 0 if constant else np.any(list(diagonals.values()), axis=0)
        elsewhere = {piece.test for piece in self._sampled if has_rate(piece, self._symbols)}
        for variable in elsewhere:
            reached[self.layout.blocks[variable]] = True
        with together(comm):
            if not reached.all():
                raise InputError(
                    "the capacity that multiplies u_t must be positive everywhere, but is not at "
                    f"x = {self._unknowns.coordinates[reached.argmin()]}. Check its sign, and that "
                    "u_t is integrated over the whole domain with a rule that reaches every node."
                )
        if elsewhere or not constant:
            if not elsewhere:
                self._require_positive(diagonals, _NEGATIVE_CAPACITY)
            return Capacity(self._operator_term(parts), None)
        # Quadratic triangles and tetrahedra have row sums of zero or less, and every other
        # diagonal gets reactions and sources wrong, so they keep the consistent mass.
        sums = np.asarray(parts[ONE].sum(axis=1)).ravel()
        lumps = comm.allreduce(bool((sums >= 0.5 * diagonals[ONE]).all()), MPI.LAND)
        return Capacity(self._operator_term(parts), sums if lumps else diagonals[ONE], lumps)

    def _linear(self, pieces: Sequence[Piece]) -> OperatorTerm | None:
        # In k0 (1 + β (u - u0)) only the sum need be positive, and no part of it is checked here.
        others = self._polynomial + self._sampled
        varying = {piece.test for piece in others if piece.test_is_differentiated}

        def diffuses(piece: Piece) -> bool:
            own = piece.variables == (piece.test,)
            return own and piece.derivatives == 2 and piece.test not in varying

        parts: dict[Expr, Rows] = {}
        diffusion: dict[Expr, np.ndarray] = {}
        for (g, is_diffusion), group in grouped(pieces, lambda p: (p.factor, diffuses(p))).items():
            matrix = self._matrix(group, self._symbols.state)
            parts[g] = parts[g] - matrix if g in parts else -matrix
            if is_diffusion:
                diffusion[g] = self._diagonal(matrix)
        if diffusion:
            self._require_positive(diffusion, _NEGATIVE_DIFFUSION)
        return self._operator_term(parts) if parts else None

    def _loads(self, paths: dict[Path, list[Piece]]) -> list[Load]:
        fixed, moving = (
            grouped((piece for piece in paths[path] if not piece.degree), lambda p: p.factor)
            for path in (Path.ASSEMBLED, Path.POLYNOMIAL)
        )
        loads: list[Load] = [
            MovingLoad(self._loop([-form for form in forms_of(group)]), self._table([g]))
            for g, group in moving.items()
        ]
        if fixed:
            vectors = np.array([self._vector(group) for group in fixed.values()]).T
            loads.insert(0, FixedLoad(vectors, self._table(fixed)))
        return loads

    def _products(self, pieces: Sequence[Piece]) -> list[NodalProduct]:
        products = []
        groups = grouped(pieces, lambda piece: (piece.factor, piece.variables, piece.test))
        for (g, (a, b), test), group in groups.items():
            weights = self._vector([_without_state(piece) for piece in group])
            products.append(NodalProduct(self.layout, (a, b), test, weights, self._table([g])))
        return products


def _without_state(piece: Piece) -> Piece:
    tests = tuple(piece.summand.having(Depends.TEST))
    return Piece(piece.place, replace(piece.summand, atoms=tests))
