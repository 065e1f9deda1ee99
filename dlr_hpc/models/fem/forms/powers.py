"""Small whole powers as products. FFCx calls `pow`, which takes as long as a simple form."""

from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import map_integrands
from ufl.corealg.multifunction import MultiFunction

_HIGHEST = 8


class _Multiplied(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, original: Any, base: Any, exponent: Any) -> Any:
        whole = isinstance(exponent, classes.RealValue) and float(exponent).is_integer()
        if not (whole and 2 < abs(float(exponent)) <= _HIGHEST) or base.ufl_free_indices:
            return self.reuse_if_untouched(original, base, exponent)
        product = base
        for _ in range(int(abs(float(exponent))) - 1):
            product = product * base
        return product if float(exponent) > 0 else 1 / product


def with_products(form: ufl.Form) -> ufl.Form:
    """Only an integral that names its quadrature changes, since the estimate of one would too."""
    if any(integral.metadata().get("quadrature_degree", -1) < 0 for integral in form.integrals()):
        return form
    return map_integrands.map_integrand_dags(_Multiplied(), form)
