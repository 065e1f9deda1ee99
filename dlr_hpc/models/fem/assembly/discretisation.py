"""Assemble an analysed weak form into the terms of r and the parts of W."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl

from dlr_hpc.errors import InputError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.operators import Sparse
from dlr_hpc.models.fem import matrices
from dlr_hpc.models.fem.assembly.elements import ElementLoop
from dlr_hpc.models.fem.assembly.nodal import NodalValues
from dlr_hpc.models.fem.assembly.terms import (
    GeneralTerm,
    NodalTerm,
    OperatorTerm,
    PolynomialTerm,
    SourceTerm,
)
from dlr_hpc.models.fem.dirichlet import DirichletTerm
from dlr_hpc.models.fem.forms.pieces import Path, Piece, forms_of, grouped, pieces_of
from dlr_hpc.models.fem.forms.summands import ONE
from dlr_hpc.models.fem.forms.symbols import Depends, Expr, FactorTable, Symbols
from dlr_hpc.models.fem.frozen import VaryingDiffusion
from dlr_hpc.models.fem.metric import StepMatrices, Transport
from dlr_hpc.models.fem.reference import StiffOperators
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.models.protocol import Term
from dlr_hpc.parallel import together
from dlr_hpc.stack import MPI

# The low-rank step is a projection weighted by W, so heavy rows keep their values through it.
_DIRICHLET_WEIGHT = 1e4


@dataclass(frozen=True)
class _Block:
    """Linear pieces that share an `_operator_key`, and the free rows of their matrix."""

    factor: Expr
    role: str
    pieces: list[Piece]
    matrix: Sparse

    @property
    def variable(self) -> int:
        return self.pieces[0].test


class Discretisation:
    """The equation ``capacity + rest = 0`` as ``W (X⁺ - X) = dt r``, where r is minus the rest.

    Attributes:
        terms: the summands of r.
        matrices: what each ensemble makes its W of.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        symbols: Symbols,
        paths: dict[Path, list[Piece]],
        boundary: NodalValues,
        start: tuple[float, Callable[[np.ndarray], Factors]],
        step: float,
        implicit: bool,
    ) -> None:
        """Collective. `start` is the first time, and gives the state then from the parameters."""
        self._unknowns, self._symbols, self._layout = unknowns, symbols, unknowns.layout
        self._direction = ufl.Coefficient(unknowns.space)
        self._free = ~boundary.marked
        self._constrained = self._layout.comm.allreduce(bool(boundary.marked.any()), MPI.LOR)
        mass, lumped, weights = self._mass(paths[Path.CAPACITY], implicit)
        pinned = matrices.from_diagonal(self._layout, _DIRICHLET_WEIGHT * weights * boundary.marked)
        linear = [piece for piece in paths[Path.ASSEMBLED] if piece.degree]
        blocks = [
            _Block(factor, role, pieces, self._only(self._matrix(pieces), self._free, None))
            for (factor, role, _), pieces in grouped(linear, _operator_key).items()
        ]

        # What the boundary values' move over a step does to each row: see dirichlet.py.
        lifts = []
        if self._constrained:
            lifts = [(ONE, (pinned - self._only(mass, self._free, boundary.marked)) / step)]
            lifts += [
                (block.factor, -self._only(block.matrix, self._free, boundary.marked))
                for block in blocks
                if block.role == "diffusion" and implicit and boundary.timed
            ]
        operators = [(b.factor, -b.matrix) for b in blocks] + [(g, -lift) for g, lift in lifts]
        self.terms: list[Term] = [self._operator_term(operators)] if operators else []
        self.dirichlet = None
        if lifts:
            self.dirichlet = DirichletTerm(self._operator_term(lifts), boundary, step)
            self.terms.append(self.dirichlet)
        self.terms += self._sources([piece for piece in paths[Path.ASSEMBLED] if not piece.degree])
        self.terms += self._nodal_terms(paths[Path.NODAL])
        self.terms += self._polynomial_terms(paths[Path.POLYNOMIAL])
        if paths[Path.SAMPLED]:
            forms = [-form for form in forms_of(paths[Path.SAMPLED], with_factors=True)]
            self.terms.append(GeneralTerm(self._loop(forms)))
        if not self.terms:
            raise InputError("the equation holds nothing but its time derivative.")

        # In k0 (1 + β (u - u0)) only the sum of both parts need be positive, so they stay together.
        jacobian = self._second_order(paths[Path.POLYNOMIAL] + paths[Path.SAMPLED])
        varying = {piece.test for piece in jacobian}
        jacobian += self._second_order([piece for piece in linear if piece.test in varying])
        steady = [block for block in blocks if block.variable not in varying]
        self.matrices = StepMatrices(
            self._layout,
            step,
            implicit,
            self._inner(mass) + pinned,
            lumped,
            self._stiff_operators(steady, "diffusion", _diffusing_together(linear)),
            self._stiff_operators(blocks, "exchange", set()),
            self._varying_diffusion(jacobian, start) if jacobian else None,
            self._transport(steady),
            start,
            unknowns.space.mesh.topology.dim,
        )

    def _table(self, factors: Iterable[Expr]) -> FactorTable:
        return FactorTable(self._symbols, list(factors))

    def _loop(self, forms: Sequence[ufl.Form]) -> ElementLoop:
        return ElementLoop(self._unknowns, self._symbols, forms, ~self._free)

    def _only(self, matrix: Sparse, rows: np.ndarray, columns: np.ndarray | None) -> Sparse:
        if not self._constrained:
            return matrix
        return matrices.restricted(self._layout, matrix, rows, columns)

    def _inner(self, matrix: Sparse) -> Sparse:
        return self._only(matrix, self._free, self._free)

    def _finite(self, values: np.ndarray, pieces: Sequence[Piece]) -> None:
        with together(self._layout.comm):
            if not np.isfinite(values).all():
                raise InputError(
                    f"a term on {pieces[0].place} is not finite: look for a division by zero, or "
                    "a root or logarithm of a negative number"
                )

    def _matrix(self, pieces: Sequence[Piece], of: Expr | None = None) -> Sparse:
        """The matrix of pieces that are linear in the state, or in `of`."""
        trial = {self._symbols.state if of is None else of: ufl.TrialFunction(self._unknowns.space)}
        forms = [ufl.replace(form, trial) for form in forms_of(pieces)]
        matrix = matrices.summed(self._layout, map(self._unknowns.assemble_matrix, forms))
        self._finite(matrix.data, pieces)
        return matrix

    def _vector(self, pieces: Sequence[Piece]) -> np.ndarray:
        vector = np.sum([self._unknowns.assemble_vector(form) for form in forms_of(pieces)], axis=0)
        self._finite(vector, pieces)
        return -vector * self._free

    def _mass(self, pieces: Sequence[Piece], implicit: bool) -> tuple[Sparse, bool, np.ndarray]:
        """The matrix, whether it is lumped, and its diagonal."""
        layout = self._layout
        mass = self._matrix(pieces, self._symbols.rate)
        diagonal = matrices.diagonal(layout, mass)
        sums = np.asarray(mass.sum(axis=1)).ravel()
        with together(layout.comm):
            if len(bad := np.flatnonzero(~(diagonal > 0))):
                raise InputError(
                    "the capacity that multiplies u_t must be positive everywhere, but is not at "
                    f"x = {self._unknowns.coordinates[bad[0]]}. Check its sign, and that u_t is "
                    "integrated over the whole domain with a rule that reaches every node."
                )
        # Quadratic triangles and tetrahedra have row sums of zero or less, and every other
        # diagonal gets reactions and sources wrong, so they keep the consistent mass.
        if implicit or layout.comm.allreduce(bool((sums < 0.5 * diagonal).any()), MPI.LOR):
            return mass, False, diagonal
        return matrices.from_diagonal(layout, sums), True, sums

    def _operator_term(self, parts: Iterable[tuple[Expr, Sparse]]) -> OperatorTerm:
        sums: dict[Expr, Sparse] = {}
        for factor, matrix in parts:
            sums[factor] = sums[factor] + matrix if factor in sums else matrix
        return OperatorTerm(self._layout, list(sums.values()), self._table(sums))

    def _sources(self, pieces: Sequence[Piece]) -> list[Term]:
        groups = grouped(pieces, lambda piece: piece.factor)
        if not groups:
            return []
        vectors = np.array([self._vector(group) for group in groups.values()]).T
        return [SourceTerm(vectors, self._table(groups))]

    def _nodal_terms(self, pieces: Sequence[Piece]) -> list[Term]:
        terms: list[Term] = []
        groups = grouped(pieces, lambda piece: (piece.factor, piece.variables, piece.test))
        for (factor, (a, b), test), group in groups.items():
            weights = self._vector([_without_state(piece) for piece in group])
            terms.append(NodalTerm(self._layout, (a, b), test, weights, self._table([factor])))
        return terms

    def _polynomial_terms(self, pieces: Sequence[Piece]) -> list[Term]:
        return [
            PolynomialTerm(
                self._loop([-form for form in forms_of(group)]),
                degree,
                sorted({variable for piece in group for variable in piece.variables}),
                self._table([factor]),
            )
            for (factor, degree), group in grouped(pieces, lambda p: (p.factor, p.degree)).items()
        ]

    def _stiff_part(self, matrix: Sparse, pieces: Sequence[Piece]) -> Sparse:
        inner = self._inner(matrix)
        if all(piece.symmetric for piece in pieces):
            return inner
        return matrices.symmetric_part(self._layout, inner)

    def _stiff_operators(
        self, blocks: Sequence[_Block], role: str, coupled: set[int]
    ) -> StiffOperators | None:
        chosen = [block for block in blocks if block.role == role]
        if not chosen:
            return None
        operators = []
        for block in chosen:
            part = self._stiff_part(block.matrix, block.pieces)
            # W leaves out the coupling, and n coupled variables are at most n times as stiff.
            operators.append(len(coupled) * part if block.variable in coupled else part)
        return StiffOperators(self._layout, operators, self._table(b.factor for b in chosen))

    def _transport(self, blocks: Sequence[_Block]) -> Transport | None:
        flows = [block for block in blocks if block.role == "transport"]
        if not flows:
            return None
        carried = {block.variable for block in flows}
        rows = np.zeros_like(self._free)
        for variable in carried:
            rows[self._layout.blocks[variable]] = True
        own = [block for block in blocks if block.role != "coupling" and block.variable in carried]
        term = self._operator_term((block.factor, -self._inner(block.matrix)) for block in own)
        return Transport(term, self._table(block.factor for block in flows), rows & self._free)

    def _second_order(self, pieces: Sequence[Piece]) -> list[Piece]:
        """The diffusion in the pieces' Jacobian, as pieces that are linear in `_direction`."""
        state, direction = self._symbols.state, self._direction
        return [
            piece
            for form in forms_of((p for p in pieces if p.test_is_differentiated), with_factors=True)
            for piece in pieces_of(ufl.derivative(form, state, direction), Symbols(direction))
            if _operator_key(piece)[1] == "diffusion"
        ]

    def _varying_diffusion(
        self, diffusion: Sequence[Piece], start: tuple[float, Callable[[np.ndarray], Factors]]
    ) -> VaryingDiffusion:
        symbols, unknowns, direction = self._symbols, self._unknowns, self._direction
        trial, test = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
        forms = [ufl.replace(form, {direction: trial}) for form in forms_of(diffusion)]
        plain = ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx

        def at_start(theta: np.ndarray) -> Sparse:
            state = start[1](theta[None]).columns(slice(None))[:, 0]
            values = {symbols.state: unknowns.function(state)}
            for constant, formula in symbols.scalars.items():
                constant.value = np.ravel(formula(start[0], theta[None]))[0]
            parts = (unknowns.assemble_matrix(ufl.replace(form, values)) for form in forms)
            jacobian = matrices.summed(self._layout, parts)
            jacobian.data[~np.isfinite(jacobian.data)] = -1.0  # rules this shape out
            return self._stiff_part(jacobian, diffusion)

        laplacian = self._inner(unknowns.assemble_matrix(plain))
        return VaryingDiffusion(self._loop(forms), at_start, laplacian)


def _operator_key(piece: Piece) -> tuple[Expr, str, object]:
    """What is assembled together: a factor, a role in W, and a variable or place within that."""
    if piece.variables != (piece.test,):
        return piece.factor, "coupling", None
    if piece.derivatives == 1:
        return piece.factor, "transport", piece.test
    if piece.derivatives:
        return piece.factor, "diffusion", piece.test
    return piece.factor, "exchange", (piece.place, piece.test)


def _diffusing_together(linear: Sequence[Piece]) -> set[int]:
    """The variables with cross-diffusion both ways, as in grad div u."""
    links = {(piece.variables[0], piece.test) for piece in linear if piece.derivatives == 2}
    return {a for a, b in links if a != b and (b, a) in links}


def _without_state(piece: Piece) -> Piece:
    return Piece(
        piece.place, replace(piece.summand, atoms=tuple(piece.summand.having(Depends.TEST)))
    )
