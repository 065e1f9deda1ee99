"""Manufactured solutions, for each cell type, degree, kind of boundary condition and scheme."""

import numpy as np
import pytest
from weak_form_tools import l2_error, march, space, unit_domain

# isort: split
import ufl
from ufl import div, dot, grad

from dlr_hpc.models.fem.weak_form import WeakForm

END = 0.05


def shape(x, library, dim):
    return library.sin(1 + sum((2 - 0.5 * i) * x[i] for i in range(dim)))


def manufactured(comm, cell, degree, n, conditions, extra=None):
    """A model whose solution is exp(-t) times the shape. Fluxes are given wherever u is not."""
    domain = unit_domain(comm, cell, n)
    dim = domain.mesh.topology.dim
    model = WeakForm(space(domain, degree), domain)
    u, v, x = model.u, model.v, ufl.SpatialCoordinate(domain.mesh)
    exact = ufl.exp(-model.t) * shape(x, ufl, dim)
    rule = {"quadrature_degree": 2 * degree + 1}
    inside, outside = domain.dx(**rule), domain.ds(**rule)
    F = (model.u_t * v + dot(grad(u), grad(v)) + (exact + div(grad(exact))) * v) * inside
    F -= dot(grad(exact), ufl.FacetNormal(domain.mesh)) * v * outside
    if "robin" in conditions:
        F += 3 * (u - exact) * v * domain.ds("right", **rule)
    if "dirichlet" in conditions:
        model.dirichlet(exact, on="left")
    if extra:
        F += (extra(u, v) - extra(exact, v)) * inside
    model.equation(F)
    model.initial(lambda x: shape(x, np, dim))
    return model, lambda x: np.exp(-END) * shape(x, np, dim)


def order(comm, cell, degree, n, conditions, steps, scheme="semi-implicit", extra=None):
    errors = []
    for cells, count in ((n, steps), (2 * n, steps * 2 ** (degree + 1))):
        model, exact = manufactured(comm, cell, degree, cells, conditions, extra)
        X = march(model, [], count, END / count, scheme)
        errors.append(l2_error(model, X[:, 0], exact))
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("cell", "n"),
    [("interval", 8), ("triangle", 6), ("quadrilateral", 4), ("tetrahedron", 3), ("hexahedron", 2)],
)
def test_each_element_converges_with_all_three_conditions(comm, cell, n, degree):
    n *= 2 if degree == 1 else 1
    found = order(comm, cell, degree, n, ["dirichlet", "robin"], steps=8)
    assert found == pytest.approx(degree + 1, abs=0.25)


@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit"])
@pytest.mark.parametrize("condition", ["dirichlet", "neumann", "robin"])
def test_each_condition_converges_at_second_order(comm, condition, scheme):
    found = order(comm, "triangle", 1, 8, [condition], steps=20, scheme=scheme)
    assert found == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_explicit_steps_keep_the_order_of_quadratic_elements(comm, cell):
    found = order(comm, cell, 2, 4, ["dirichlet", "robin"], steps=80, scheme="explicit")
    assert found == pytest.approx(3, abs=0.3)


@pytest.mark.mpi
def test_second_order_on_any_number_of_processes(comm):
    found = order(comm, "triangle", 1, 8, ["dirichlet", "robin"], steps=4)
    assert found == pytest.approx(2, abs=0.2)


def test_advection_and_a_diffusivity_that_depends_on_the_state(comm):
    def extra(u, v):
        return (2 + u) * u.dx(0) * v + 3 * ufl.exp(u) * u.dx(0) * v.dx(0)

    found = order(comm, "interval", 1, 16, ["dirichlet", "robin"], steps=16, extra=extra)
    assert found == pytest.approx(2, abs=0.2)
