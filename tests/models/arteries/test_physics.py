"""The solver against closed forms and published figures."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from artery_tools import (
    CLOSED,
    DENSITY,
    OPEN,
    at_rest,
    benchmark_errors,
    cycles_until_periodic,
    euler,
    loop,
    ready,
    record,
    steady,
    taper,
    tube,
    waveform,
    windkessel,
)
from scipy.integrate import trapezoid

from dlr_hpc.errors import InputError
from dlr_hpc.models.arteries import read_network
from dlr_hpc.models.arteries.inlets import AreaSeries
from dlr_hpc.models.arteries.network import NAMED_OUTLETS, Network
from dlr_hpc.resources import shipped


def pulse(peak, centre=0.02, width=0.005):
    return waveform(lambda t: peak * np.exp(-(((t - centre) / width) ** 2)), 1.0)


def simple_wave(x, t, rest_area, speed=5.0):
    """An exact wave to the right: c is constant along lines of slope u + c, and u = 4(c − c₀)."""
    origin = x
    for _ in range(100):
        c = speed * (1 + 0.01 * np.exp(-(((origin - 0.3) / 0.06) ** 2)))
        origin = x - (5 * c - 4 * speed) * t
    return np.concatenate([rest_area * (c / speed) ** 4, 4 * (c - speed)])[:, None]


@pytest.mark.parametrize("predictor", [True, False])
def test_second_order_on_a_smooth_pulse_through_a_junction(predictor):
    vessels = [tube(1, 2, 0.4), tube(2, 3, 0.6, outlet=OPEN)]
    network, area = Network(vessels, steady(0.0), DENSITY, "total"), np.pi * 4e-3**2
    errors = []
    for cells in (200, 400, 800):
        # Forward Euler is of first order, so its step must fall with the square of the size.
        step = 0.04 / (2 * cells if predictor else cells**2 // 50)
        model, _ = ready(network, step, cell_size=1 / cells, predictor=predictor)
        x = (np.arange(cells) + 0.5) / cells
        X = simple_wave(x, 0.0, area)
        record(model, step, 0.04, [], X, every=10**9)
        error = np.abs(X - simple_wave(x, 0.04, area))
        errors.append([error[:cells].mean(), error[cells:].mean()])
    orders = np.log2(np.array(errors[:-1]) / errors[1:])
    assert np.all((orders > 1.9) & (orders < 2.4)), orders


def test_second_order_with_a_taper_a_bifurcation_and_a_windkessel():
    vessels = [
        taper(1, 2, 0.12, friction=1e-4),
        tube(2, 3, 0.08, 2e-3, 7.0, outlet=replace(OPEN, reflection=0.5)),
        taper(2, 4, 0.08, (3e-3, 2e-3), outlet=windkessel(1e8, 1e9, 1e-10)),
    ]
    network = Network(vessels, pulse(1e-5, 0.05, 0.012), DENSITY, "total")
    states = []
    for level in range(4):
        step = 1e-4 / 2**level
        model, _ = ready(network, step, cell_size=4e-3 / 2**level)
        X = at_rest(model)
        record(model, step, 0.09, [], X, every=10**9)
        states.append(X[model.grid.cells : 2 * model.grid.cells, 0].reshape(70, -1).mean(axis=1))
    changes = np.array([np.abs(a - b).mean() for a, b in pairwise(states)])
    assert np.all(np.log2(changes[:-1] / changes[1:]) > 1.85), changes


@pytest.mark.parametrize("junctions", ["total", "static"])
def test_junctions_conserve_mass(junctions):
    inlet = waveform(lambda t: 2e-5 * np.sin(np.pi * t / 0.05) ** 2, 0.05)
    model, step = ready(loop([CLOSED] * 3, inlet, junctions, friction=1e-4))
    sizes = np.repeat(model.grid.sizes, model.grid.counts)
    X = at_rest(model)
    before = sizes @ X[: len(sizes), 0]
    times, _ = record(model, step, 0.05, [], X)
    entered = step * sum(inlet(t - step / 2) for t in times)
    assert entered > 0.05 * before
    assert sizes @ X[: len(sizes), 0] - before == pytest.approx(entered, rel=1e-12, abs=0)


@pytest.mark.parametrize("predictor", [True, False])
def test_rest_stays_at_rest_in_tapered_vessels_of_any_stiffness(predictor):
    outlets = [OPEN, NAMED_OUTLETS["paper"], windkessel(1e8, 1e9, 1e-10, venous=1e4)]
    network = loop(outlets, steady(0.0), external_pressure=1e4, friction=1e-4)
    model, step = ready(network, 3e-5, parameters=["E_1", "beta_bypass"], predictor=predictor)
    theta = model.nominal * np.linspace(0.7, 1.3, 9)[:, None]
    X, scheme = at_rest(model, 9), euler(model)
    for k in range(1000):
        scheme.advance(k * step, step, X, theta)
    area, velocity = model.layout.blocks
    np.testing.assert_allclose(X[area], at_rest(model, 9)[area], rtol=1e-13)
    assert np.abs(X[velocity]).max() < 1e-12


def peak(times, signal, start, stop):
    window = signal[(times > start) & (times < stop)]
    return window[np.abs(window).argmax()]


@pytest.mark.parametrize("radii", [(2e-3, 1.5e-3), (6e-3, 5e-3)])
def test_reflection_at_a_bifurcation_follows_linear_theory(radii):
    speeds = (7.0, 6.0)
    daughters = [tube(2, 3 + k, 0.2, radii[k], speeds[k], outlet=OPEN) for k in range(2)]
    network = Network([tube(1, 2, 0.4), *daughters], pulse(1e-9), DENSITY, "total")
    model, step = ready(network, cell_size=1e-3)
    times, (parent, daughter) = record(
        model, step, 0.17, [(1, 0.5, "pressure"), (2, 0.5, "pressure")]
    )
    arriving, leaving = 4e-3**2 / 5.0, sum(r**2 / c for r, c in zip(radii, speeds, strict=True))
    reflection = (arriving - leaving) / (arriving + leaving)
    incident = peak(times, parent, 0.0, 0.1)
    assert incident == pytest.approx(1e-9 * DENSITY * 5.0 / (np.pi * 4e-3**2), rel=2e-3)
    assert peak(times, parent, 0.1, 0.17) / incident == pytest.approx(reflection, abs=2e-3)
    assert peak(times, daughter, 0.0, 0.17) / incident == pytest.approx(1 + reflection, abs=2e-3)


@pytest.mark.parametrize("reflection", [-0.6, 0.0, 0.8])
def test_an_outlet_reflects_its_coefficient(reflection):
    vessel = tube(1, 2, 0.4, outlet=replace(OPEN, reflection=reflection))
    model, step = ready(Network([vessel], pulse(1e-9), DENSITY), cell_size=1e-3)
    times, (pressure,) = record(model, step, 0.17, [(1, 0.5, "pressure")])
    ratio = peak(times, pressure, 0.1, 0.17) / peak(times, pressure, 0.0, 0.1)
    assert ratio == pytest.approx(reflection, abs=2e-3)


@pytest.mark.parametrize(
    ("proximal", "distal", "compliance"),
    [(6e7, 2e8, 1e-10), (0.0, 2e8, 1e-10), (6e7, 2e8, 1e-16), (6e7, 2e8, 0.0)],
)
def test_a_windkessel_has_its_impedance(proximal, distal, compliance):
    omega = 2 * np.pi / 0.2
    inlet = waveform(lambda t: 1e-8 * (1 + np.sin(omega * t)), 0.2)
    outlet = windkessel(proximal, distal, compliance, venous=30.0)
    model, step = ready(Network([tube(1, 2, 0.04, outlet=outlet)], inlet, DENSITY), 1e-4)
    # With no R1 the tube rings against the compliance for seconds.
    times, readings = record(model, step, 3.0, [(1, 1.0, "pressure"), (1, 1.0, "flow")], every=10)
    pressure, flow = readings[:, -200:] @ np.exp(-1j * omega * times[-200:])
    impedance = proximal + distal / (1 + 1j * omega * distal * compliance)
    assert pressure / flow == pytest.approx(impedance, rel=1e-3)
    assert readings[0, -200:].mean() == pytest.approx(30 + 1e-8 * (proximal + distal), rel=1e-3)


@pytest.mark.parametrize(("junctions", "kinetic"), [("total", 1), ("static", 0), ("openbf", 1)])
def test_a_narrowing_keeps_the_chosen_pressure(junctions, kinetic):
    vessels = [tube(1, 2, 0.02), tube(2, 3, 0.02, 2.5e-3, external_pressure=500.0, outlet=OPEN)]
    model, step = ready(Network(vessels, steady(1e-5), DENSITY, junctions))
    probes = [(v, 0.5, quantity) for quantity in ("pressure", "velocity", "flow") for v in (1, 2)]
    p, u, flow = record(model, step, 0.5, probes, every=50)[1][:, -1].reshape(3, 2)
    np.testing.assert_allclose(flow, 1e-5, rtol=1e-8)
    assert p[0] - p[1] == pytest.approx(kinetic * DENSITY * (u[1] ** 2 - u[0] ** 2) / 2, abs=1e-4)


@pytest.mark.parametrize(("junctions", "kinetic"), [("total", 1), ("openbf", 0)])
def test_a_fork_keeps_the_chosen_pressure(junctions, kinetic):
    vessels = [tube(1, 2, 0.02), *(tube(2, node, 0.02, 2e-3, outlet=OPEN) for node in (3, 4))]
    model, step = ready(Network(vessels, steady(1e-5), DENSITY, junctions))
    probes = [(v, 0.5, quantity) for quantity in ("pressure", "velocity") for v in (1, 2)]
    p, u = record(model, step, 0.5, probes, every=50)[1][:, -1].reshape(2, 2)
    assert p[0] - p[1] == pytest.approx(kinetic * DENSITY * (u[1] ** 2 - u[0] ** 2) / 2, abs=1e-4)


def test_steady_flow_through_a_taper_follows_bernoulli():
    model, step = ready(Network([taper(1, 2, outlet=OPEN)], steady(2e-5), DENSITY), cell_size=1e-3)
    probes = [(1, at, quantity) for quantity in ("pressure", "velocity") for at in (0.1, 0.9)]
    p, u = record(model, step, 0.6, probes, every=50)[1][:, -1].reshape(2, 2)
    assert p[0] - p[1] == pytest.approx(DENSITY * (u[1] ** 2 - u[0] ** 2) / 2, rel=0.01)


def test_the_papers_outlet_drifts_with_the_friction():
    vessel = tube(1, 2, 0.05, friction=2e-5, outlet=NAMED_OUTLETS["paper"])
    model, step = ready(Network([vessel], pulse(5e-6, 0.1, 0.03), DENSITY))
    _, (area, u) = record(model, step, 0.25, [(1, 1.0, "area"), (1, 1.0, "velocity")])
    incoming = u - 4 * np.sqrt(vessel.beta * np.sqrt(area) / (2 * DENSITY))
    assert incoming[-1] + 4 * 5.0 == pytest.approx(-2e-5 * step * np.sum(u / area), rel=0.01)


@pytest.mark.parametrize("start", [-0.33, 0.0])
def test_the_inlet_keeps_its_phase_from_any_start(start):
    rest = np.pi * 4e-3**2
    inlet = AreaSeries(0.4, 1.05 * rest, (0.02 * rest, 0.0), (0.0, -0.01 * rest))
    model, step = ready(Network([tube(1, 2, outlet=OPEN)], inlet, DENSITY))
    times, (area,) = record(model, step, 0.4, [(1, 0.0, "area")], start=start, every=10)
    phase = 2 * np.pi * times / 0.4
    expected = rest * (1.05 + 0.02 * np.cos(phase) - 0.01 * np.sin(2 * phase))
    np.testing.assert_allclose(area[times > 0.1], expected[times > 0.1], rtol=1e-5)


@pytest.mark.parametrize("length", [0.006, 0.04])
@pytest.mark.parametrize(
    "outlet", [CLOSED, replace(OPEN, reflection=-1.0), windkessel(0.0, 2e9, 1e-12)]
)
def test_no_disturbance_grows_up_to_the_step_limit(length, outlet):
    daughters = [tube(2, 3, length, 1e-3, outlet=outlet), tube(2, 4, length, 6e-3, outlet=outlet)]
    network = Network([tube(1, 2, length), *daughters], steady(0.0), DENSITY)
    for share in (0.3, 0.99):
        model, step = ready(network, share * 2e-3 / 5.0)
        rest = at_rest(model)
        scale = np.where(rest > 0, rest / 5, 1)
        ahead, behind = (rest + sign * 1e-7 * np.diag(scale[:, 0]) for sign in (1, -1))
        for X in (ahead, behind):
            euler(model).advance(0.0, step, X, np.empty((len(X), 0)))
        assert np.abs(np.linalg.eigvals((ahead - behind) / (2e-7 * scale))).max() < 1 + 1e-6


def test_a_vessel_so_narrow_that_friction_limits_the_step():
    vessel = tube(1, 2, 0.006, 3e-5, 10.0, friction=1e-4, outlet=OPEN)
    network = Network([vessel], steady(1e-12), DENSITY)
    with pytest.raises(InputError, match=r"vessel 1 \('v1_2'\), where friction"):
        ready(network, 1e-4)
    model, step = ready(network, cell_size=2e-4)
    probes = [(1, 0.25, "pressure"), (1, 0.75, "pressure")]
    p = record(model, step, 0.3, probes, every=100)[1][:, -1]
    poiseuille = DENSITY * 1e-4 * 1e-12 * 0.003 / (np.pi * 3e-5**2) ** 2
    assert p[0] - p[1] == pytest.approx(poiseuille, rel=0.01)


def test_a_front_does_not_ring():
    model, step = ready(Network([tube(1, 2, 0.4, outlet=OPEN)], steady(3e-5), DENSITY))
    _, (flow,) = record(model, step, 0.06, [(1, 0.5, "flow")])
    assert flow[-1] == pytest.approx(3e-5, rel=1e-3)
    assert -3e-7 < flow.min() < flow.max() < 1.01 * 3e-5


@pytest.mark.parametrize("name", ["cca", "uta"])
def test_published_benchmarks(public_data, name):
    pressure, flow = benchmark_errors(read_network(public_data / f"openbf/{name}.yaml"), name)
    assert pressure < 0.01
    assert flow < 0.02


@pytest.mark.parametrize("name", ["cca", "uta", "adan56", "circle_of_willis"])
@pytest.mark.slow
def test_public_networks_become_periodic(public_data, name):
    """On coarse cells. benchmarks/artery_validation.py takes the files' own."""
    network = read_network(public_data / f"openbf/{name}.yaml")
    _, inflow, outflow = cycles_until_periodic(network, cell_size=4e-3)
    mean = trapezoid(network.inlet.flows, network.inlet.times) / network.inlet.period
    assert inflow == pytest.approx(mean, rel=0.005)
    assert outflow == pytest.approx(mean, rel=0.005)


def test_the_55_arteries_are_periodic_after_the_spin_up():
    model, step = ready(read_network(shipped("meshes/arteries55.yaml")), 2e-4, cell_size=8e-3)
    _, readings = record(model, step, 3.2, [(1, 0.0, "flow"), (1, 0.0, "pressure")], every=10)
    flow, pressure = readings.reshape(2, 4, -1)
    assert np.abs(flow[3] - flow[2]).max() < 1e-3 * flow.max()
    # The inlet's area fixes the pressure: 85.8 to 131.1 mmHg.
    np.testing.assert_allclose([pressure[3].min(), pressure[3].max()], [11439, 17479], rtol=3e-3)
