"""Multiplying an expression out keeps its value, and NumPy agrees with UFL on that value."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from weak_form_tools import space, unit_domain

# isort: split
import ufl
from dolfinx import fem

from dlr_hpc.models.fem.forms.summands import Expander
from dlr_hpc.models.fem.forms.symbols import Depends, Symbols
from dlr_hpc.stack import MPI

OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (3 + b**2),
    lambda a, b: a / ufl.exp(ufl.sin(b)) / 2,
    lambda a, b: (a + b) ** 2,
    lambda a, b: a**3 - abs(b),
    lambda a, b: ufl.conditional(ufl.lt(a, 0.51234), b, a),
    lambda a, b: ufl.max_value(a, ufl.tanh(b)),
    lambda a, b: ufl.dot(ufl.as_vector([a, b]), ufl.as_vector([b, 2.0])),
]
TREES = st.recursive(
    st.integers(0, 4), lambda part: st.tuples(st.sampled_from(OPERATIONS), part, part), max_leaves=7
)


@pytest.fixture(scope="module")
def terminals():
    domain = unit_domain(MPI.COMM_SELF, "interval", 1)
    u, data = ufl.Coefficient(space(domain)), ufl.Coefficient(space(domain))
    a, b, t = (fem.Constant(domain.mesh, 0.0) for _ in range(3))
    symbols = Symbols(u)
    symbols.add(a, "a", Depends.PARAMETER, lambda t, theta: theta[:, 0])
    symbols.add(b, "b", Depends.PARAMETER, lambda t, theta: theta[:, 1])
    symbols.add(t, "t", Depends.TIME, lambda t, theta: t)
    return symbols, {u: 0.3, data: -0.7, a: 1.1, b: 0.6, t: 0.9}


def grown(tree, leaves):
    if isinstance(tree, int):
        return leaves[tree]
    return tree[0](grown(tree[1], leaves), grown(tree[2], leaves))


@settings(max_examples=150)
@given(TREES)
def test_the_summands_add_up(terminals, tree):
    symbols, values = terminals
    numbers = {symbol: ufl.as_ufl(value) for symbol, value in values.items()}
    total = size = 0.0
    for part in Expander(symbols)(grown(tree, list(values))):
        assert symbols.depends(part.factor) in Depends.PARAMETER | Depends.TIME
        factor = np.ravel(symbols.formula(part.factor)(0.9, np.array([[1.1, 0.6]])))[0]
        value = factor * ufl.replace(part.without_factor(), numbers)((0.0,))
        total, size = total + value, size + abs(value)
    expected = grown(tree, list(numbers.values()))((0.0,))
    assert total == pytest.approx(expected, abs=1e-12 * (1 + size))
