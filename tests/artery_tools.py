"""Small arterial networks, and plain ways to run them."""

from dataclasses import replace

import numpy as np

from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.arteries import BloodFlow
from dlr_hpc.models.arteries.inlets import FlowTable
from dlr_hpc.models.arteries.network import NAMED_OUTLETS, Network, Outlet, Vessel
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI
from dlr_hpc.stepping.explicit.scheme import ExplicitScheme

DENSITY = 1050.0
OPEN = NAMED_OUTLETS["non-reflecting"]
CLOSED = replace(OPEN, reflection=1.0)


def windkessel(proximal, distal, compliance, venous=0.0):
    keys = {"R1": "proximal", "R2": "distal", "Cc": "compliance"}
    return Outlet("windkessel", 0.0, proximal, distal, compliance, venous, keys)


def tube(start, stop, length=0.1, radius=4e-3, speed=5.0, **more):
    """A uniform vessel with a given wave speed at rest."""
    beta = 2 * DENSITY * speed**2 / (np.sqrt(np.pi) * radius)
    return Vessel(f"v{start}_{stop}", start, stop, length, (radius, radius), beta, **more)


def taper(start, stop, length=0.1, radii=(5e-3, 3e-3), **more):
    return Vessel(f"v{start}_{stop}", start, stop, length, radii, modulus=4e5, **more)


def steady(flow):
    return FlowTable((0.0, 1.0), (flow, flow))


def waveform(function, period, samples=20001):
    times = np.linspace(0, period, samples)
    return FlowTable(tuple(times.tolist()), tuple(function(times).tolist()))


def loop(outlets, inlet, junctions="total", **more):
    """Every kind of junction: end to end, a bifurcation, a merge, and one of four vessels."""
    vessels = [
        taper(1, 2, 0.031, (6e-3, 5e-3), **more),
        tube(2, 3, 0.012, 5e-3, **more),
        tube(3, 4, 0.023, 3e-3, 6.0, **more),
        replace(taper(3, 4, 0.04, (4e-3, 3e-3), **more), label="bypass"),
        tube(4, 5, 0.006, 4e-3, **more),
        *(tube(5, 6 + k, 0.02, 2.5e-3, 7.0, outlet=o, **more) for k, o in enumerate(outlets)),
    ]
    return Network(vessels, inlet, DENSITY, junctions)


def ready(network, step=None, comm=MPI.COMM_SELF, parameters=(), cell_size=2e-3, **options):
    """A model and a step that it accepts, by default 70% of the limit."""
    model = BloodFlow(comm, network, parameters, cell_size, **options)
    step = step or 0.7 * model.step_limit.largest
    model.discretise().check(0.0, model.nominal[None], step)
    return model, step


def at_rest(model, particles=1):
    rest = model.discretise().initial_state(0.0, model.nominal[None], None)
    return np.repeat(rest.left, particles, axis=1)


def euler(model):
    return ExplicitScheme(model.discretise(), 1)


def record(model, step, end, probes, X=None, start=0.0, every=1):
    """Times, and the readings of (vessel, at, quantity) probes. Steps X in place."""
    X = at_rest(model) if X is None else X
    theta, scheme = model.nominal[None], euler(model)
    sensors = model.sensors([SensorSettings("probe", at, str(v), q) for v, at, q in probes])
    times, readings = [], []
    for k in range(round((end - start) / step)):
        scheme.advance(start + k * step, step, X, theta)
        if (k + 1) % every == 0:
            times.append(start + (k + 1) * step)
            readings.append(sensors.read(Factors(X), theta).left[:, 0])
    return np.array(times), np.array(readings).T


def cycles_until_periodic(network, cell_size=None, tolerance=1e-3, most=40):
    """Run until no vessel's pressure changes from cycle to cycle by `tolerance` of its peak.

    Returns the number of cycles, and the last one's mean inflow and outflow.
    """
    model = BloodFlow(MPI.COMM_SELF, network, (), cell_size)
    period, samples = network.inlet.period, 400
    every = int(np.ceil(period / samples / (0.7 * model.step_limit.largest)))
    step = period / samples / every
    vessels = network.vessels
    probes = [(vessel.label, 0.5, "pressure") for vessel in vessels]
    probes += [(network.root.label, 0.0, "flow")]
    probes += [(vessel.label, 1.0, "flow") for vessel in vessels if vessel.outlet]
    X, before = at_rest(model), np.inf
    for cycle in range(1, most + 1):
        _, readings = record(model, step, period, probes, X, every=every)
        pressure, flow = readings[: len(vessels)], readings[len(vessels) :].mean(axis=1)
        if np.all(np.abs(pressure - before).max(axis=1) < tolerance * pressure.max(axis=1)):
            return cycle, flow[0], flow[1:].sum()
        before = pressure
    raise AssertionError(f"not periodic after {most} cycles")


# Boileau et al. (2015), finite volumes, mid-vessel: least, greatest and mean, in kPa and ml/s.
PUBLISHED = {
    "cca": {"pressure": (10.939, 16.563, 13.814), "flow": (3.987, 12.186, 6.500)},
    "uta": {"pressure": (9.610, 16.290, 12.688), "flow": (-49.65, 463.29, 102.84)},
}
# Their radius, wall and pressure at diastole, in place of those of openBF's unloaded vessel.
DIASTOLE = {"cca": (3e-3, 0.3e-3, 10933.0), "uta": (12e-3, 1.2e-3, 9466.7)}


def benchmark_errors(network, name, **options):
    """The largest error in pressure, relative, and in flow, as a share of its range."""
    radius, wall, pressure = DIASTOLE[name]
    vessel = replace(
        network.vessels[0], radii=(radius, radius), thickness=wall, external_pressure=pressure
    )
    period = network.inlet.period
    step = period / (5000 if options.get("predictor", True) else 20000)
    model, _ = ready(replace(network, vessels=[vessel]), step, **options)
    X = at_rest(model)
    record(model, step, 12 * period, [], X, every=10**9)
    _, readings = record(model, step, period, [(1, 0.5, "pressure"), (1, 0.5, "flow")], X, every=5)
    p, q = (np.array([r.min(), r.max(), r.mean()]) for r in readings * [[1e-3], [1e6]])
    true_p, true_q = map(np.array, PUBLISHED[name].values())
    return np.abs(p / true_p - 1).max(), np.abs(q - true_q).max() / (true_q[1] - true_q[0])
