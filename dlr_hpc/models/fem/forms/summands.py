"""Multiply a UFL expression out into ``g(t, θ) · coefficient · unknowns · test function``."""

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dlr_hpc.models.fem.forms.symbols import Depends, Expr, Symbols

ONE = ufl.as_ufl(1)
_SCALAR = Depends.TIME | Depends.PARAMETER
# A product of two long sums would give more operators than it saves work.
_MOST_PRODUCTS = 100


@dataclass(frozen=True, order=True)
class Atom:
    """One component of the unknown, its rate or the test function, or a derivative of it."""

    role: int
    variable: int
    derivative: tuple[int, ...]
    side: str
    expr: Expr = field(compare=False)


@dataclass(frozen=True)
class Summand:
    """The product of `factors`, which hold only parameters and time, `coefficient` and `atoms`.

    Whatever could not be pulled apart stays in the coefficient.
    """

    factors: tuple[Expr, ...] = ()
    atoms: tuple[Atom, ...] = ()
    coefficient: Expr = ONE

    @property
    def factor(self) -> Expr:
        return product(self.factors)

    def having(self, role: Depends) -> list[Atom]:
        return [atom for atom in self.atoms if atom.role == role.value]

    def without_factor(self) -> Expr:
        return product([self.coefficient, *(atom.expr for atom in self.atoms)])


def product(parts: Iterable[Expr]) -> Expr:
    return functools.reduce(operator.mul, parts, ONE)


def add_up(parts: Sequence[Expr]) -> Expr:
    """A balanced sum, since UFL's algorithms recurse as deep as the tree is."""
    half = len(parts) // 2
    return add_up(parts[:half]) + add_up(parts[half:]) if half else parts[0]


def lowered(expr: Expr) -> Expr:
    """The expression in index notation, with derivatives on terminals only."""
    return apply_derivatives(remove_complex_nodes(apply_algebra_lowering(expr)))


def scalar_form(expr: Expr) -> Expr:
    """A scalar expression with no tensors and no free indices in it."""
    return expand_indices(strip_variables(lowered(expr)))


class Expander:
    """Expands expressions in the same order on every process, merging like summands."""

    def __init__(self, symbols: Symbols) -> None:
        self._depends = symbols.depends
        self._first_seen: dict[Expr, int] = {}

    def __call__(self, expr: Expr) -> list[Summand]:
        return self._expand(scalar_form(expr))

    def _expand(self, expr: Expr) -> list[Summand]:
        depends = self._depends(expr)
        if isinstance(expr, classes.Zero):
            return []
        if depends in Depends.SPACE:
            return [Summand(coefficient=expr)]
        if isinstance(expr, classes.Restricted):
            return [_restricted(part, expr.side()) for part in self._expand(expr.ufl_operands[0])]
        if isinstance(expr, classes.Product):
            return self._multiply(expr, *map(self._expand, expr.ufl_operands))
        if isinstance(expr, classes.Division):
            above, below = expr.ufl_operands
            return self._multiply(expr, self._expand(above), [self._reciprocal(below)])
        if depends in _SCALAR:
            return [Summand(factors=(expr,))]
        if isinstance(expr, classes.Sum):
            return self._merge(part for side in expr.ufl_operands for part in self._expand(side))
        if isinstance(expr, classes.Power) and _small_power(expr):
            base = self._expand(expr.ufl_operands[0])
            copies = [base] * int(float(expr.ufl_operands[1]))
            powers = functools.reduce(lambda a, b: self._multiply(None, a, b), copies)
            return powers if len(base) ** 2 <= _MOST_PRODUCTS else [Summand(coefficient=expr)]
        if isinstance(expr, classes.Conditional):
            return self._branches(expr)
        atom = self._atom(expr)
        return [Summand(atoms=(atom,)) if atom else Summand(coefficient=expr)]

    def _atom(self, expr: Expr) -> Atom | None:
        inner = expr
        index: tuple[int, ...] = ()
        if isinstance(expr, classes.Indexed):
            inner, index = expr.ufl_operands[0], tuple(map(int, expr.ufl_operands[1]))
        while isinstance(inner, classes.Grad):
            (inner,) = inner.ufl_operands
        if not isinstance(inner, classes.FormArgument):
            return None
        shape = inner.ufl_shape
        variable = int(np.ravel_multi_index(index[: len(shape)], shape)) if shape else 0
        return Atom(self._depends(inner).value, variable, index[len(shape) :], "", expr)

    def _reciprocal(self, expr: Expr) -> Summand:
        parts = self._expand(expr)
        if len(parts) != 1 or parts[0].atoms:
            return Summand(coefficient=1.0 / expr)
        return Summand(tuple(1.0 / g for g in parts[0].factors), (), 1.0 / parts[0].coefficient)

    def _multiply(
        self, whole: Expr | None, left: list[Summand], right: list[Summand]
    ) -> list[Summand]:
        distinct = [len({part.factors for part in side}) for side in (left, right)]
        too_many = min(distinct) > 1 and distinct[0] * distinct[1] > _MOST_PRODUCTS
        if too_many and whole is not None and Depends.TEST not in self._depends(whole):
            return [Summand(coefficient=whole)]
        return self._merge(
            Summand(
                self._ordered(a.factors + b.factors),
                tuple(sorted(a.atoms + b.atoms)),
                a.coefficient * b.coefficient,
            )
            for a in left
            for b in right
        )

    def _branches(self, expr: Expr) -> list[Summand]:
        condition, *branches = expr.ufl_operands
        depends = self._depends(condition)
        if depends & Depends.STATE and Depends.TEST not in self._depends(expr):
            return [Summand(coefficient=expr)]
        parts = []
        for taken, branch in zip((condition, ufl.Not(condition)), branches, strict=True):
            for part in self._expand(branch):
                if depends and depends in _SCALAR:
                    parts.append(replace(part, factors=(ufl.conditional(taken, part.factor, 0),)))
                else:
                    kept = ufl.conditional(taken, part.coefficient, 0)
                    parts.append(replace(part, coefficient=kept))
        return self._merge(parts)

    def _ordered(self, factors: tuple[Expr, ...]) -> tuple[Expr, ...]:
        seen = self._first_seen
        return tuple(sorted(factors, key=lambda g: seen.setdefault(g, len(seen))))

    def _merge(self, parts: Iterable[Summand]) -> list[Summand]:
        alike: dict[tuple, list[Expr]] = {}
        for part in parts:
            kind = self._depends(part.coefficient) & ~Depends.SPACE
            alike.setdefault((part.factors, part.atoms, kind), []).append(part.coefficient)
        merged = (Summand(key[0], key[1], add_up(parts)) for key, parts in alike.items())
        return [part for part in merged if not isinstance(part.coefficient, classes.Zero)]


def _small_power(power: Expr) -> bool:
    exponent = power.ufl_operands[1]
    return isinstance(exponent, classes.RealValue) and float(exponent) in (1, 2, 3)


def _restricted(part: Summand, side: str) -> Summand:
    atoms = tuple(replace(atom, side=side, expr=atom.expr(side)) for atom in part.atoms)
    plain = isinstance(part.coefficient, classes.ConstantValue)
    return Summand(part.factors, atoms, part.coefficient if plain else part.coefficient(side))
