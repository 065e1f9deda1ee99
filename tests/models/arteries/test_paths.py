"""Every way to the residual gives the same numbers, on any split of the cells."""

from dataclasses import replace
from unittest.mock import patch
from xml.etree import ElementTree

import numpy as np
import pytest
from artery_tools import DENSITY, OPEN, at_rest, euler, loop, ready, steady, tube, windkessel
from hypothesis import example, given
from hypothesis import strategies as st

from dlr_hpc.errors import ParticleError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.arteries import read_network
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.network import NAMED_OUTLETS, Network
from dlr_hpc.models.terms import Modes
from dlr_hpc.resources import shipped
from dlr_hpc.settings import SensorSettings

pytestmark = pytest.mark.mpi

OUTLETS = [replace(OPEN, reflection=0.3), NAMED_OUTLETS["paper"], windkessel(2e8, 1e9, 1e-10, 99)]
NETWORK = loop(OUTLETS, steady(4e-6), friction=1e-4, external_pressure=300.0)
NAMES = ["E_1", "beta_3", "beta_8", "Rt_6", "R1_8", "R2_8", "Cc_8"]
STEP, CELLS = 2e-5, 87
cuts = st.lists(st.integers(0, CELLS), min_size=8, max_size=8)


def split_at(comm, cuts, **options):
    bounds = np.array([0, *sorted(cuts[: comm.size - 1]), CELLS])
    with patch.object(Grid, "_split", lambda grid, processes: bounds):
        return ready(NETWORK, STEP, comm, NAMES, **options)[0]


def residual(model):
    (term,) = euler(model).terms(STEP)
    return term


def local_rows(model, whole):
    return np.searchsorted(whole.layout.keys, model.layout.keys)


def ensemble(model, particles, seed=0):
    """Rough low-rank particles of a model on one process."""
    rng = np.random.default_rng(seed)
    area, velocity = model.layout.blocks
    V = np.zeros((model.layout.size, 6), order="F")
    V[:, :1] = at_rest(model)
    V[area, :3] += 1e-3 * V[area, :1] * rng.normal(size=(area.stop, 3))
    V[velocity, [0, 3, 4, 5]] = 0.02 * rng.normal(size=(velocity.stop - velocity.start, 4))
    Z = np.column_stack([np.ones(particles), rng.normal(size=(particles, 5))])
    theta = model.nominal * rng.uniform(0.8, 1.2, (particles, len(model.nominal)))
    return Modes(V, Z, (np.array([0, 1, 2]), np.array([0, 3, 4, 5]))), theta


@pytest.fixture(scope="module")
def whole():
    model = ready(NETWORK, STEP, parameters=NAMES)[0]
    assert model.grid.cells == CELLS
    return model


def assert_same(actual, expected, rows, whole):
    """To rounding, on the scale of each row's variable."""
    scale = np.empty(len(expected))
    for block in whole.layout.blocks:
        scale[block] = np.abs(expected[block]).max()
    assert actual.shape == expected[rows].shape
    assert np.all(np.abs(actual - expected[rows]) <= 1e-11 * scale[rows, None])


def one_by_one(whole, X, theta):
    term = residual(whole)
    return np.hstack([term.evaluate(0.1, X[:, [p]], theta[[p]]) for p in range(len(theta))])


@given(
    cuts, st.integers(1, 140), st.sampled_from([1, 2, 4, 8]), st.sampled_from("CF"), st.booleans()
)
@example([0] * 8, 9, 8, "C", True)
@example([CELLS, 1] * 4, 9, 8, "C", False)
@example([17, 18] * 4, 66, 8, "C", True)
def test_residual_and_step_on_every_path(comm, whole, cuts, particles, lanes, order, fused):
    state, theta = ensemble(whole, particles)
    X = state.V @ state.Z.T
    expected = one_by_one(whole, X, theta)
    model = split_at(comm, cuts, fused=fused)
    scheme = euler(model)
    (term,) = scheme.terms(STEP)
    term.kernel.lanes = lanes
    rows = local_rows(model, whole)
    mine = np.array(X[rows], order=order)
    assert_same(term.evaluate(0.1, mine, theta), expected, rows, whole)
    np.testing.assert_array_equal(mine, X[rows])
    scheme.advance(0.1, STEP, mine, theta)
    assert_same((mine - X[rows]) / STEP, expected, rows, whole)


@given(cuts, st.integers(1, 140), st.sampled_from([1, 2, 4, 8]), st.integers(0, 200))
@example([0] * 8, 9, 8, 30)
def test_sampled_rows_equal_the_residual(comm, whole, cuts, particles, lanes, count):
    state, theta = ensemble(whole, particles)
    expected = one_by_one(whole, state.V @ state.Z.T, theta)
    model = split_at(comm, cuts)
    term = residual(model)
    term.kernel.lanes = lanes
    rows = local_rows(model, whole)
    mine = Modes(np.asfortranarray(state.V[rows]), state.Z, state.columns)
    if (everywhere := term.of_modes(0.1, mine, theta)) is not None:
        assert_same(everywhere, expected, rows, whole)
    drawn = np.random.default_rng(count).integers(0, whole.layout.size, count)
    some = np.array([np.flatnonzero(rows == row)[0] for row in drawn if row in rows], dtype=int)
    for wanted in (some, np.arange(len(rows))):
        assert_same(term.rows(0.1, mine, theta, wanted), expected, rows[wanted], whole)


def test_a_sampled_row_reads_only_its_stencil_and_its_junction(whole):
    state, theta = ensemble(whole, 20)
    expected = one_by_one(whole, state.V @ state.Z.T, theta)
    # Vessels 1 and 2 meet between cells 15 and 16, and vessel 8 has the last outlet.
    stencils = {7: range(5, 10), 14: range(12, 16), 15: range(13, 19), 2 * CELLS + 1: range(84, 87)}
    for row, cells in stencils.items():
        V = np.full_like(state.V, np.nan)
        needed = [row, *cells, *(CELLS + cell for cell in cells)]
        V[needed] = state.V[needed]
        actual = residual(whole).rows(0.1, Modes(V, state.Z, state.columns), theta, np.array([row]))
        assert_same(actual, expected, [row], whole)


def test_a_parameter_acts_like_the_same_value_in_the_network(whole):
    state, theta = ensemble(whole, 1)
    X = state.V @ state.Z.T
    # A Windkessel's state is scaled by the network's own stiffness, so leave that one.
    theta[0, 2] = whole.nominal[2]
    E, beta, _, Rt, R1, R2, Cc = theta[0]
    vessels = list(NETWORK.vessels)
    vessels[0], vessels[2] = replace(vessels[0], modulus=E), replace(vessels[2], beta=beta)
    vessels[5] = replace(vessels[5], outlet=replace(OPEN, reflection=Rt))
    vessels[7] = replace(vessels[7], outlet=windkessel(R1, R2, Cc, 99))
    edited = ready(replace(NETWORK, vessels=vessels), STEP)[0]
    expected = residual(edited).evaluate(0.1, X, np.empty((1, 0)))
    assert_same(residual(whole).evaluate(0.1, X, theta), expected, slice(None), whole)


def test_the_residual_is_smooth_in_the_state(whole):
    """Fourth differences along a line through rest fall 16-fold as the spacing halves."""
    state, _ = ensemble(whole, 1)
    rest, direction = at_rest(whole), state.V[:, [1]] + state.V[:, [3]]
    rest[whole.layout.blocks[1]] = 0.1
    theta, sizes = np.tile(whole.nominal, (5, 1)), []
    for spacing in (2e-3, 1e-3):
        r = residual(whole).evaluate(0.1, rest + direction * spacing * np.arange(-2, 3), theta)
        sizes.append(np.abs(np.diff(r, 4)).max())
    assert sizes[0] / sizes[1] > 14


@given(cuts)
def test_sensors_read_a_linear_profile_exactly(comm, whole, cuts):
    model = split_at(comm, cuts)
    vessel, cells = NETWORK.vessels[2], slice(*whole.grid.starts[2:4])
    count, rest = cells.stop - cells.start, np.pi * vessel.radii[0] ** 2
    along = (np.arange(count) + 0.5) / count
    left = np.column_stack([at_rest(whole), np.zeros(whole.layout.size)])
    left[cells, 1], left[CELLS:][cells, 1] = 0.1 * rest * along, 1 - along
    right = np.array([[1, 0.5], [1, -0.2], [1, 1.0]])
    theta = whole.nominal * np.array([[0.9], [1.0], [1.2]])
    state = Factors(left[local_rows(model, whole)], right)
    for at in (0.0, 0.37, 1.0):
        area, u = rest * (1 + 0.1 * at * right[:, 1]), (1 - at) * right[:, 1]
        pressure = 300 + theta[:, 1] * (np.sqrt(area) - np.sqrt(rest))
        expected = {"flow": area * u, "area": area, "pressure": pressure, "velocity": u}
        for names in (["velocity", "area"], list(expected)):
            sensors = model.sensors([SensorSettings(q, at, "3", q, gain=2.0) for q in names])
            for given_state in (state, Factors(state.rows(slice(None)))):
                readings = sensors.read(given_state, theta)
                assert readings.right is (given_state.right if len(names) == 2 else None)
                for row, name in zip(readings.rows(slice(None)), names, strict=True):
                    np.testing.assert_allclose(row, 2 * expected[name], rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("value", [-1e-6, 0.0, np.nan])
@pytest.mark.parametrize("path", ["C", "F", "petsc", "rows"])
@pytest.mark.parametrize("cell", [34, 40, 53])
def test_a_bad_area_is_named_on_every_process(comm, whole, value, path, cell):
    model = ready(NETWORK, STEP, comm, NAMES, fused=path != "petsc")[0]
    X, theta = at_rest(whole, 75), np.tile(whole.nominal, (75, 1))
    X[cell, 70] = value
    X = np.array(X[local_rows(model, whole)], order="F" if path == "F" else "C")
    message = r"area is negative.* vessel 4 \('bypass'\) at t = 0.25 s, for particle 70\."
    with pytest.raises(ParticleError, match=message) as caught:
        if path == "rows":
            state = Modes(X, np.eye(75), (np.arange(75),) * 2)
            state.V[~np.isfinite(X)] = -1.0  # a NaN in V would reach every particle
            residual(model).rows(0.25, state, theta, np.flatnonzero(model.layout.keys == cell))
        else:
            euler(model).advance(0.25, STEP, X, theta)
    assert "for particle 170." in str(caught.value.renumbered(range(100, 175)))


@pytest.mark.parametrize("particles", [4, 12])
def test_a_junction_that_cannot_be_solved_is_named(comm, particles):
    vessels = [tube(1, 2), tube(2, 3, radius=1e-3, outlet=OPEN)]
    model = ready(Network(vessels, steady(0.0), DENSITY, "total"), STEP, comm)[0]
    X = at_rest(model, particles)
    X[(model.layout.keys >= 140) & (model.layout.keys < 150), 3] = 40.0
    message = r"junction of vessel 1 \('v1_2'\) and vessel 2 .* t = -0.5 s, for particle 3\."
    with pytest.raises(ParticleError, match=message):
        residual(model).evaluate(-0.5, X, np.empty((particles, 0)))


def test_the_load_is_even_and_vessels_are_cut(comm):
    model = ready(read_network(shipped("meshes/arteries55.yaml")), comm=comm)[0]
    grid = model.grid
    assert model.layout.block_sizes == (3604, 3604)
    assert np.diff(grid.bounds).max() < 1.1 * 3604 / comm.size
    assert comm.size == 1 or not set(grid.bounds) <= set(grid.starts)
    assert len(grid.ghosts) < 60


@pytest.mark.parametrize("cuts", [[0] * 8, [30, 61] * 4])
def test_fields_for_paraview(comm, shared_tmp, cuts):
    model = split_at(comm, cuts)
    model.output.write_fields(shared_tmp, {'<mean> & "x"': model.layout.keys.astype(float)})
    arrays = {}
    for piece in ElementTree.parse(shared_tmp / "fields.pvtu").iter("Piece"):
        for array in ElementTree.parse(shared_tmp / piece.get("Source")).iter("DataArray"):
            arrays.setdefault(array.get("Name"), []).extend(map(float, array.text.split()))
    assert arrays['area_<mean> & "x"'] == list(range(CELLS))
    assert arrays['velocity_<mean> & "x"'] == list(range(CELLS, 2 * CELLS))
    ends = np.reshape(arrays["points"], (CELLS, 2, 3))
    lengths = np.bincount(
        np.int_(arrays["vessel"]), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    )
    for number, vessel in enumerate(NETWORK.vessels, start=1):
        assert vessel.label == "bypass" or lengths[number] == pytest.approx(vessel.length)
