"""The definition of a model at the next polynomial degree, on the same mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.assembly.nodal import Assignment
from dlr_hpc.models.fem.definition import Definition
from dlr_hpc.models.fem.forms.symbols import Depends, Expr
from dlr_hpc.models.fem.interpolation import interpolation
from dlr_hpc.models.fem.unknowns import Unknowns
from dlr_hpc.stack import MPI


def at_next_degree(coarse: Definition) -> Definition | None:
    """With its form not yet taken; None if it would not be the same model. Collective."""
    # The fluxes and penalties of a discontinuous form are chosen for its degree.
    if coarse.form is None or any(element.discontinuous for element in coarse.unknowns.elements):
        return None
    if coarse.unknowns.mapped or not _conditions_repeat(coarse):
        return None
    V, space = coarse.unknowns.space, _next_space(coarse.unknowns)
    unknowns = Unknowns(space, coarse.unknowns.naming)
    state, rate, acceleration = (fem.Function(space, name=name) for name in ("u", "u_t", "u_tt"))
    swaps = {
        coarse.symbols.state: state,
        coarse.symbols.rate: rate,
        coarse.symbols.acceleration: acceleration,
        ufl.TestFunction(V): ufl.TestFunction(space),
    }
    degree = max(element.degree for element in unknowns.elements)

    def raised(what: Any) -> Any:
        return (
            _raised(what, swaps, degree) if isinstance(what, ufl.Form) else ufl.replace(what, swaps)
        )

    symbols = coarse.symbols.for_state(state, rate, raised, acceleration)
    prolong = interpolation(coarse.unknowns, unknowns)[unknowns.order]

    def prolonged(modes: np.ndarray) -> np.ndarray:
        return np.column_stack([prolong @ coarse.unknowns.function(m).x.array for m in modes.T])

    fine = replace(
        coarse,
        unknowns=unknowns,
        symbols=symbols,
        form=raised(coarse.form),
        paths={},
        coarse=coarse.coarse or coarse.unknowns,
        conditions=[],
        initial=[],
        dirichlet=[],
        initial_modes={v: prolonged(modes) for v, modes in coarse.initial_modes.items()},
        series=dict(coarse.series),
        sensor_forms={name: raised(form) for name, form in coarse.sensor_forms.items()},
        readings={name: replace(r, of=raised(r.of)) for name, r in coarse.readings.items()},
    )
    for condition in coarse.conditions:
        fine.take_condition(condition)
    return fine


def with_numbers(form: ufl.Form, definition: Definition, theta: np.ndarray) -> ufl.Form:
    """For one row of θ. Its terms then add up to a few matrices, and not one for each parameter."""
    symbols, mesh = definition.symbols, definition.unknowns.space.mesh
    numbers = {
        constant: fem.Constant(mesh, float(np.ravel(symbols.scalars[constant](0.0, theta))[0]))
        for constant in form.constants()
        if constant in symbols.scalars and symbols.depends(constant) == Depends.PARAMETER
    }
    return ufl.replace(form, numbers)


def _next_space(unknowns: Unknowns) -> fem.FunctionSpace:
    V, degrees = unknowns.space, [element.degree + 1 for element in unknowns.elements]
    if len(set(degrees)) == 1:
        return fem.functionspace(V.mesh, ("Lagrange", degrees[0], ufl.TestFunction(V).ufl_shape))
    # To a form, a mixed function is a flat vector however its space is nested.
    parts = [fem.functionspace(V.mesh, ("Lagrange", degree)).ufl_element() for degree in degrees]
    return compat.mixed_space(V.mesh, parts)


def _raised(form: ufl.Form, swaps: Mapping[Expr, Expr], degree: int) -> ufl.Form:
    """A rule that was chosen for the lower degree would not reach the new nodes."""
    integrals = []
    for integral in form.integrals():
        metadata = {k: v for k, v in integral.metadata().items() if not k.startswith("quadrature")}
        if (chosen := integral.metadata().get("quadrature_degree", -1)) >= 0:
            metadata["quadrature_degree"] = max(chosen + 2, 2 * degree)
        integrand = ufl.replace(integral.integrand(), swaps)
        integrals.append(integral.reconstruct(integrand=integrand, metadata=metadata))
    return ufl.Form(integrals)


def _conditions_repeat(definition: Definition) -> bool:
    """Whether they still give what they gave. A lambda that was made in a loop does not."""
    again = replace(definition, conditions=[], initial=[], dirichlet=[])
    for condition in definition.conditions:
        again.take_condition(condition)
    same = _alike(definition.initial, again.initial) and _alike(
        definition.dirichlet, again.dirichlet
    )
    return definition.unknowns.comm.allreduce(same, MPI.LAND)


def _alike(first: Sequence[Assignment], second: Sequence[Assignment]) -> bool:
    return all(
        np.array_equal(a.rows, b.rows)
        and (not isinstance(a.value, np.ndarray) or np.array_equal(a.value, b.value))
        for a, b in zip(first, second, strict=True)
    )
