"""Whether the keys of each parameter state one prior, and their correlations a joint one."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from dlr_hpc.errors import InputError
from dlr_hpc.io.text import suggest
from dlr_hpc.settings import ParameterSettings

_WAYS = (
    'a mean and a std, a median and a factor, distribution = "uniform" or "loguniform" with '
    "lower and upper, or fixed"
)


def settle_priors(
    parameters: Mapping[str, ParameterSettings], model_parameters: Collection[str]
) -> dict[str, ParameterSettings]:
    """Check the priors, and fill in the values that follow from others."""
    settled = {name: _settle(name, prior, model_parameters) for name, prior in parameters.items()}
    correlation_matrix(settled)
    return settled


def _settle(
    name: str, prior: ParameterSettings, model_parameters: Collection[str]
) -> ParameterSettings:
    key = f"parameters.{name}"
    flat = prior.distribution in ("uniform", "loguniform")
    by_factor = prior.median is not None or prior.factor is not None
    if prior.fixed is not None:  # whatever else is stated, so that one key switches it off
        _check_within(key, prior, ["fixed"], strictly=False)
        return replace(prior, drift=0.0)
    ways = {
        f'distribution = "{prior.distribution}"': flat,
        "median" if prior.median is not None else "factor": by_factor,
        "mean" if prior.mean is not None else "std": (prior.mean, prior.std) != (None, None),
    }
    if len(stated := [way for way, is_used in ways.items() if is_used]) > 1:
        raise InputError(
            f"parameter '{name}' has both {stated[0]} and {stated[1]}. State its prior in one "
            f"way: {_WAYS}.",
            f"{key}.{stated[1]}",
        )
    if flat:
        _check_flat(key, prior)
        return prior
    if by_factor:
        prior = replace(prior, distribution="lognormal")
    if prior.distribution == "lognormal" and prior.lower in (None, -math.inf):
        prior = replace(prior, lower=0.0)
    if by_factor:
        _check_factor(key, prior)
    else:
        _check_moments(name, prior, model_parameters)
    return prior


def _check_within(
    key: str, prior: ParameterSettings, fields: Collection[str], strictly: bool = True
) -> tuple[float, float]:
    lower = -math.inf if prior.lower is None else prior.lower
    upper = math.inf if prior.upper is None else prior.upper
    if lower >= upper:
        raise InputError(f"{key}.upper = {upper} must be above lower = {lower}.", f"{key}.upper")
    for field in fields:
        value = getattr(prior, field)
        if value is None or lower < value < upper or (value in (lower, upper) and not strictly):
            continue
        raise InputError(
            f"{key}.{field} = {value} must lie {'strictly ' * strictly}between the bounds, "
            f"{lower} and {upper}. Move it, or widen the bounds.",
            f"{key}.{field}",
        )
    return lower, upper


def _check_flat(key: str, prior: ParameterSettings) -> None:
    lower, upper = _check_within(key, prior, ["true"], strictly=False)
    for field, bound in (("lower", lower), ("upper", upper)):
        if math.isinf(bound):
            raise InputError(
                f"a {prior.distribution} prior needs two finite bounds. Give {key}.{field}.",
                f"{key}.{field}",
            )
    if prior.distribution == "loguniform" and lower <= 0:
        raise InputError(
            f"a loguniform prior needs {key}.lower above 0, not {lower:g}. Give the least value "
            "that is plausible.",
            f"{key}.lower",
        )


def _check_factor(key: str, prior: ParameterSettings) -> None:
    if prior.median is None or prior.factor is None:
        missing = "median" if prior.median is None else "factor"
        raise InputError(
            f"give {key}.{missing} too: 95% of the prior lies between median / factor and "
            "median × factor.",
            key,
        )
    _check_within(key, replace(prior, lower=max(prior.lower or 0.0, 0.0)), ["median", "true"])


def _check_moments(name: str, prior: ParameterSettings, model_parameters: Collection[str]) -> None:
    key, std = f"parameters.{name}", prior.std
    centre = prior.true if prior.mean is None else prior.mean
    if std is None or centre is None:
        if model_parameters and name not in model_parameters:
            hint = suggest(name, model_parameters) or f"It has {', '.join(model_parameters)}."
            remedy = f"The model gives no prior for '{name}'. {hint}"
        elif std is None and prior.mean is None:
            remedy = f"Give {key}.std, or any other prior: {_WAYS}."
        else:
            remedy = f"Give {key}.{'std' if std is None else 'mean'}."
        needs = "a std" if std is None else "a mean, or a true value for a twin experiment"
        raise InputError(f"parameter '{name}' needs {needs}. {remedy}", key)
    lower, upper = _check_within(key, prior, ["mean", "true"])
    # The Bhatia-Davis inequality: the most spread comes with all weight on the two bounds.
    widest = math.sqrt(centre - lower) * math.sqrt(upper - centre)
    if std >= widest or math.isclose(std, widest):
        raise InputError(
            f"{key}.std = {std:g} is too wide: between {lower:g} and {upper:g}, with mean "
            f"{centre:g}, it must be below {widest:.4g}. Lower it, or widen the bounds.",
            f"{key}.std",
        )


def correlation_matrix(parameters: Mapping[str, ParameterSettings]) -> tuple[list[str], np.ndarray]:
    """The parameters that are correlated with another and not fixed, and their checked matrix."""
    pairs: dict[frozenset[str], float] = {}
    key = "parameters"
    for name, prior in parameters.items():
        for other, value in (prior.correlation or {}).items():
            key, pair = f"parameters.{name}.correlation.{other}", frozenset((name, other))
            if other == name or other not in parameters:
                others = [known for known in parameters if known != name]
                hint = (
                    suggest(other, others) or f"The others are: {', '.join(others[:20]) or 'none'}."
                )
                raise InputError(f"{key} must name another parameter. {hint}", key)
            if not abs(value) < 1:
                raise InputError(
                    f"{key} = {value:g} must lie strictly between -1 and 1. For two that move as "
                    "one, use one parameter in the model.",
                    key,
                )
            if pairs.setdefault(pair, value) != value:
                raise InputError(
                    f"{key} = {value:g}, but parameters.{other}.correlation.{name} = "
                    f"{pairs[pair]:g}. Give it once, or the same in both places.",
                    key,
                )
    fixed = {name for name, prior in parameters.items() if prior.fixed is not None}
    pairs = {pair: value for pair, value in pairs.items() if value and not pair & fixed}
    linked = set().union(*pairs)
    place = {name: i for i, name in enumerate(name for name in parameters if name in linked)}
    matrix = np.eye(len(place))
    for (first, second), value in pairs.items():
        matrix[place[first], place[second]] = matrix[place[second], place[first]] = value
    if place and (found := np.linalg.eigh(matrix))[0][0] < 1e-10:
        culprits = [name for name, i in place.items() if abs(found[1][i, 0]) > 0.05]
        raise InputError(
            f"the correlations of {', '.join(culprits[:8])} contradict each other: their matrix "
            "is not positive definite. A pair that is not given counts as 0. Give the missing "
            "pairs, or weaken the strongest.",
            key,
        )
    return list(place), matrix
