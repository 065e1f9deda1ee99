"""A change of units must leave the posterior as it was."""

import re
from contextlib import nullcontext
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from toy_models import low_rank_only

from dlr_hpc import TimeStepper, WeakForm, estimate
from dlr_hpc.errors import InputError
from dlr_hpc.stack import MPI

# isort: split
import ufl
from dolfinx import fem, mesh

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


class Units(NamedTuple):
    """The number that stands for 1: of a length, a time, each variable, parameter and equation."""

    length: float = 1.0
    time: float = 1.0
    a: float = 1.0
    b: float = 1.0
    D: float = 1.0
    k: float = 1.0
    first: float = 1.0
    second: float = 1.0


def priors(units):
    return {
        "D": {"median": 0.1 * units.D, "factor": 1.5, "true": 0.11 * units.D},
        "k": {"mean": 2 * units.k, "std": 0.4 * units.k, "true": 1.7 * units.k},
    }


def species(units, linear=False):
    """One flows in and turns into the other, whose start is uncertain."""
    line = mesh.create_interval(MPI.COMM_WORLD, 12, [0, units.length])
    model = WeakForm(fem.functionspace(line, ("Lagrange", 1, (2,))), names=["a", "b"])
    D, k = (model.parameter(name, **p) / getattr(units, name) for name, p in priors(units).items())
    a, b = model.u[0] / units.a, model.u[1] / units.b
    (a_t, b_t), (p, q) = model.u_t, model.v
    L, T = fem.Constant(line, units.length), fem.Constant(line, units.time)
    turned = k * a if linear else k * a * b
    first = (T * a_t / units.a + turned) * p + D * L**2 * a.dx(0) * p.dx(0)
    second = (T * b_t / units.b - turned) * q + D * L**2 * b.dx(0) * q.dx(0) / 3
    model.equation((units.first * first + units.second * second) * ufl.dx)
    model.dirichlet(units.a * ufl.tanh(10 * model.t / T), variable="a", on=lambda x: x[0] == 0)
    model.initial(units.b, variable="b", std=0.1 * units.b, length=0.5 * units.length, modes=2)
    for name, at in (("a", 0.2), ("b", 0.15), ("b", 0.7)):
        std = 0.01 * getattr(units, name)
        model.sensor(f"{name}{at}", at=[at * units.length], quantity=name, std=std)
    return model


def cells(units):
    """The same as a time stepper of 2 × 12 cells, all in one vector."""
    sizes = np.repeat([units.a, units.b], 12)[:, None]

    def step(t, dt, X, p):
        (a, b), D, k = np.split(X / sizes, 2), p["D"] / units.D, p["k"] / units.k
        inflow = np.full_like(a[:1], np.tanh(10 * t / units.time))
        a_t = 144 * D * np.diff(np.r_[inflow, a, a[-1:]], 2, axis=0) - k * a * b
        b_t = 48 * D * np.diff(np.r_[b[:1], b, b[-1:]], 2, axis=0) + k * a * b
        return X + dt / units.time * sizes * np.r_[a_t, b_t]

    sensors = [{"name": f"x{i}", "at": i, "std": 0.01 * sizes[i, 0]} for i in (2, 13, 20)]
    return TimeStepper(
        step,
        np.repeat([0.0, units.b], 12),
        initial_std=0.1 * units.b * np.isin(np.arange(24), (13, 20)),
        parameters=priors(units),
        defaults={"observations": {"sensors": sensors}},
    )


FILTER = {"method": "filter", "particles": 30}
SMOOTHER = {"particles": 30, "exact": False}
# The model, the scheme, its step, and the filter's table.
WAYS = {
    "smoother": (species, "implicit", None, SMOOTHER),
    "smoother in a basis": (species, "implicit", None, SMOOTHER | {"rank": 30}),
    "semi-implicit": (species, "semi-implicit", 0.025, FILTER | {"rank": 8}),
    "linear": (partial(species, linear=True), "implicit", None, FILTER | {"rank": 30}),
    "explicit": (species, "explicit", 0.0025, FILTER | {"rank": "auto"}),
    "explicit, whole": (species, "explicit", 0.0025, FILTER | {"rank": "full"}),
    "time stepper": (cells, "explicit", 0.01, FILTER | {"rank": "auto"}),
    "time stepper, smoother": (cells, "explicit", 0.01, SMOOTHER | {"rank": "auto"}),
}


@cache
def posterior(way, units):
    """The means and the spreads, (2, parameters), without their units."""
    build, scheme, step, table = WAYS[way]
    time = {"scheme": scheme, "end": 0.4 * units.time, "step": step and step * units.time}
    with low_rank_only() if way == "explicit" else nullcontext():
        result = estimate(
            build(units), time=time, observations={"interval": 0.1 * units.time}, filter=table
        )
    found = [(e.mean, e.std) for e in result.parameters.values()]
    return np.array(found).T / (units.D, units.k)


_POWERS = st.integers(-12, 12).map(lambda power: 10.0**power)
_QUICK = ("explicit", "time stepper")


@pytest.mark.parametrize(
    "way", [way if way in _QUICK else pytest.param(way, marks=pytest.mark.slow) for way in WAYS]
)
@settings(max_examples=2, phases=[Phase.explicit, Phase.generate])
@example(Units(1e12, 1e-12, 1e-12, 1e12, 1e12, 1e-12, 1e-12, 1e12))
@example(Units(1e-12, 1e12, 1e12, 1e-12, 1e-12, 1e12, 1e-12, 1e12))
@given(st.builds(Units, *[_POWERS] * len(Units._fields)))
def test_units_change_nothing(way, units):
    plain = posterior(way, Units())
    assert (plain[1] < [0.01, 0.3]).all(), "the data must matter"
    assert abs((posterior(way, units) - plain) / plain[1]).max() < 0.01


@pytest.mark.parametrize("units", [Units(a=1e-12), Units(b=1e12), Units(a=1e12, b=1e-12)])
def test_the_limit_of_an_explicit_step_is_the_same_in_any_units(units):
    def limit(units):
        table = FILTER | {"rank": "full"}
        time = {"scheme": "explicit", "end": 0.4, "step": 0.1}
        with pytest.raises(InputError, match="must be under") as refusal:
            estimate(species(units), time=time, observations={"interval": 0.1}, filter=table)
        return float(re.search(r"must be under (\S+)\. ", str(refusal.value))[1])

    assert limit(units) == pytest.approx(limit(Units()), rel=0.01)
