"""A random field's posterior, as the user meets it."""

import numpy as np
import pytest
from closed_forms import saved
from implicit_tools import line

# isort: split
from ufl import dx

from dlr_hpc import estimate

PLACES, DATA, NOISE, LENGTH = np.array([0.2, 0.5, 0.9]), np.array([1.0, -0.5, 0.3]), 0.2, 0.3


def covariance(x, y):
    return np.exp(-((x[:, None] - y) ** 2) / (2 * LENGTH**2))


@pytest.fixture
def regression(comm, shared_tmp):
    """With ``u_t = g``, the readings at t = 1 are values of the field g."""
    model, _ = line(comm, 40)
    g = model.random_field("g", std=1.0, length=LENGTH, modes=8)
    model.equation((model.u_t - g) * model.v * dx)
    for number, at in enumerate(PLACES.tolist()):
        model.sensor(f"y{number}", at=[at], std=NOISE)
    file = saved(shared_tmp, DATA[None], [1.0], comm)
    return estimate(model, observations={"file": file}, out=shared_tmp / "run")


@pytest.mark.mpi
def test_a_field_has_the_posterior_of_gaussian_process_regression(regression, shared_tmp):
    found = regression.fields["g"]
    across = covariance(found.mean.function_space.tabulate_dof_coordinates()[:, 0], PLACES)
    gain = across @ np.linalg.inv(covariance(PLACES, PLACES) + NOISE**2 * np.eye(3))
    std = np.sqrt(1 - (gain * across).sum(axis=1))
    assert (abs(found.mean.x.array - gain @ DATA) < 0.2 * std).all()
    np.testing.assert_allclose(found.std.x.array, std, rtol=0.15)
    assert "g_3" not in str(regression) and regression.warnings == []
    assert "g_std" in (shared_tmp / "run" / "fields.xdmf").read_text()


def test_the_samples_go_to_arviz(regression):
    pytest.importorskip("arviz_base")
    weights = regression.to_arviz().posterior["g"]
    assert weights.dims[:2] == ("chain", "draw") and weights.shape == (1, 200, 8)
    np.testing.assert_array_equal(weights[0, :, 2], regression.samples["g_3"])
