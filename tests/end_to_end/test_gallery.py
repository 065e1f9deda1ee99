"""The gallery's examples against their references. `benchmarks/gallery.py` estimates from all."""

import numpy as np
import pytest
from closed_forms import assert_near
from gallery import ENTRIES, ROD, Entry, readings_of, shifts
from implicit_tools import Particles

from dlr_hpc import estimate
from dlr_hpc.cases.request import Request
from dlr_hpc.models.fem import compat
from dlr_hpc.settings import Case, SensorSettings

# isort: split
import ufl

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(compat.OLD, reason="needs DOLFINx 0.9"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
# As shares of each reading's greatest value.
TOLERANCES = {
    "cylinder": [0.01, 0.05, 0.01],
    "taylor-green": [1e-3, 0.02],
    "mandel": 3e-3,
    "vibrating-bar": 1e-3,
    "infiltration": 1e-3,
    "front": 3e-3,
    "front-dg": 3e-3,
    "cahn-hilliard": 1e-3,
    "darcy-mixed": 1e-9,
}


@pytest.mark.parametrize("name", TOLERANCES)
def test_an_example_reads_what_its_reference_does(comm, name):
    entry = ENTRIES[name]._replace(steps=min(ENTRIES[name].steps, 50))
    twin = entry.twin(comm)
    found, reference = readings_of(twin), entry.reference(twin)
    assert (
        abs(found - reference) < np.multiply(TOLERANCES[name], abs(reference).max(axis=0))
    ).all()
    if name == "mandel":  # The pressure at the centre first rises above half the load.
        assert found[:, 0].max() > 1.09 * 5e4 > found[0, 0]


@pytest.mark.parametrize("name", ["cylinder", "vibrating-bar", "infiltration"])
def test_an_example_finds_the_parameters_behind_its_references_data(comm, name):
    entry = ENTRIES[name]
    twin = entry.twin(comm)
    data = entry.data(twin, entry.reference(twin))
    result = estimate(entry.build, observations={"data": data}, filter={"error_budget": False})
    assert abs(shifts(result, twin.data.theta[0])).max() < (0.3 if name == "cylinder" else 2.5)
    assert all(found.std < 0.05 * found.mean for found in result.parameters.values())
    runs = result.summary["model_runs"]
    assert result.summary["exact"] and runs["accurate"] + runs["rough"] <= 50


def test_smiths_rod_gives_the_exact_posterior(public_data):
    file = public_data / "field" / "data_heat_conduction_0.csv"
    result = estimate(Entry("rod").build, observations={"file": file})
    assert_near(result.parameters.values(), *np.transpose(list(ROD.values())), mean=0.25)


def test_a_mixture_keeps_its_mass_and_loses_energy(comm):
    model = ENTRIES["cahn-hilliard"].build(Request(comm, Case()))
    model.sensor("mass", model.u[0] * ufl.dx)
    sensors = [SensorSettings("mass"), SensorSettings("energy")]
    particles = Particles(model, [[0.5], [3.0]], sensors=sensors)
    mass, energy = particles.readings(*np.linspace(0, 0.06, 13)).swapaxes(0, 1)
    np.testing.assert_allclose(mass, 0.1, 1e-10)
    change = np.diff(energy, axis=0)
    # The faster mixture comes to rest, and its energy then changes only by rounding.
    assert (change[:, 0] < 0).all() and (change[:4] < 0).all() and change.max() < 1e-14
    assert (energy[-1] < 0.7 * energy[0]).all()
