"""The conductivity and heat-transfer coefficient of a heated block, from three thermometers."""

from dlr_hpc import WeakForm, estimate, read_mesh  # isort: skip  (it must come before DOLFINx)
from pathlib import Path

from dolfinx import fem
from ufl import dot, dx, grad


def build():
    domain = read_mesh(Path(__file__).with_name("block.geo"))
    model = WeakForm(fem.functionspace(domain.mesh, ("Lagrange", 1)), domain)
    T, v = model.u, model.v
    k = model.parameter("conductivity", mean=150, std=40, lower=0, true=200)
    h = model.parameter("transfer", mean=100, std=30, lower=0, true=70)
    model.equation(
        (2.4e6 * model.u_t * v + k * dot(grad(T), grad(v))) * dx
        + h * (T - 20) * v * domain.ds("cooled")
        - 5e4 * v * domain.ds("heated")
    )
    model.initial(20.0)
    for name, x in {"near": 0.01, "middle": 0.05, "far": 0.09}.items():
        model.sensor(name, at=[x, 0.025, 0.05], std=0.3)
    model.set_defaults(time={"step": 1.0, "end": 200.0})
    return model


if __name__ == "__main__":
    print(estimate(build))
