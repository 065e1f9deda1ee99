"""What a finite-element model says of itself, and what a run keeps of it."""

import numpy as np
import pytest
from weak_form_tools import space, unit_domain

# isort: split
import ufl
from dolfinx import fem, mesh

from dlr_hpc import Filter, WeakForm
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.settings import SensorSettings

pytestmark = pytest.mark.mpi


def test_a_discontinuous_model_is_not_told_to_merge_its_nodes_and_boundaries_have_names(comm):
    domain = unit_domain(comm, "interval", 4)
    model = WeakForm(fem.functionspace(domain.mesh, ("DG", 1)), domain)
    model.equation(model.u_t * model.v * ufl.dx + model.u * model.v * domain.ds("right"))
    assert not model.warnings()
    assert model.describe() == ['linear reaction on ds("right"): assembled once']


def test_a_sensor_may_span_two_sets_of_tags(comm):
    domain = unit_domain(comm, "interval", 4)
    model = WeakForm(space(domain), domain)
    left = mesh.locate_entities(domain.mesh, 0, lambda x: x[0] < 1e-9)
    other = mesh.meshtags(domain.mesh, 0, left, np.full(len(left), 2, np.int32))
    model.sensor("ends", model.u * domain.ds(2) - model.u * ufl.ds(2, subdomain_data=other))
    x = Factors(3 + model._definition.unknowns.coordinates[:, :1])
    assert model.sensors([SensorSettings("ends")]).read(x, None).left.item() == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_run_keeps_a_constants_value_and_warns_if_it_changes(comm):
    model = WeakForm(space(domain := unit_domain(comm, "interval", 4)))
    q = fem.Constant(domain.mesh, 1.0)
    model.equation((model.u_t - q * model.parameter("a", mean=1, std=0.1)) * model.v * ufl.dx)
    model.sensor("y", at=0.5, std=0.1)
    first = Filter(model, filter={"particles": 4})
    q.value = 5.0
    for run, rate in ((Filter(model, filter={"particles": 4}), 5), (first, 1)):
        run.assimilate(1.0, [np.nan])
        result = run.result()
        np.testing.assert_allclose(result.mean.x.array, rate * result.parameters["a"].mean)
        assert any("use model.signal" in text for text in result.warnings) == (run is first)
