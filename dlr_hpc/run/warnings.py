"""Reasons not to trust a result, in plain words and with a remedy."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from dlr_hpc.run.diagnostics import Diagnostics
from dlr_hpc.run.problem import Problem

Fields = Mapping[str, Sequence[str]]


# A fit can be this much worse than the filter's own predictions by chance: in χ², and as a share.
_CHANCE, _CHANCE_SHARE = 16.0, 0.05
_USE_THE_SMOOTHER = 'Remove the filter\'s settings, or set filter.method = "smoother".'


def find_warnings(
    found: Diagnostics, problem: Problem, replayed: float, lagged: np.ndarray | None
) -> list[str]:
    """The likeliest causes come first.

    Args:
        replayed: the mean square of the residuals of the filter's mean parameters, or NaN.
        lagged: as in `Fit`.
    """
    sensors, independent = problem.sensor_names, not problem.observations.correlation_time
    fields = problem.model.field_parameters()
    # If the estimates do not fit, the residuals say nothing about the noise.
    residuals = list(_misfit(found, replayed)) or [
        *_innovations(found, sensors, independent),
        *(_correlation(found, lagged) if independent and lagged is not None else ()),
    ]
    return [
        *_truncation(found),
        *_sampling(found),
        *residuals,
        *_outliers(found, sensors),
        *_collapse(found),
        *_sharp_updates(found, fields),
        *_bounds(found, fields),
        *_identifiability(found, fields),
        *_variant(found),
    ]


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    picked = [names[j] for j in np.flatnonzero(chosen).tolist()]
    return ", ".join(picked[:6]) + (f" and {len(picked) - 6} more" if len(picked) > 6 else "")


def _singles(found: Diagnostics, fields: Fields) -> np.ndarray:
    """Marks the parameters that are neither fixed nor a field's weights."""
    prior, weights = found.cycle.prior, {name for own in fields.values() for name in own}
    return prior.free & np.array([name not in weights for name in prior.names], bool)


def _misfit(found: Diagnostics, replayed: float) -> Iterator[str]:
    count, squares = found.innovations[[0, 2]].sum(axis=1)
    predicted = max(squares / max(count, 1), 1e-300)
    excess = count * (replayed - predicted)
    if excess > max(_CHANCE * max(predicted, 1), _CHANCE_SHARE * count * predicted):
        how = (
            f"miss the data by {replayed**0.5:.2g} times the noise, where the filter's own "
            f"predictions missed by {predicted**0.5:.2g}"
            if replayed < np.inf
            else "have no solution"
        )
        yield (
            f"The estimates do not fit: run from the start, they {how}. The filter has followed "
            "the data by moving the state, so its estimates and error bars are not to be trusted. "
            + _USE_THE_SMOOTHER
        )


def _correlation(found: Diagnostics, lagged: np.ndarray) -> Iterator[str]:
    pairs, products, squares = lagged
    rho = min(products / squares, 1 - 2 / pairs) if pairs > 4 and squares > 0 else 0.0
    factor = ((1 + rho) / (1 - rho)) ** 0.5
    if factor > 1.3 and rho > 3 / pairs**0.5:
        smooths = found.cycle.settings.method == "smoother"
        yield (
            f"Successive residuals are correlated ({rho:.2f}), and the case takes the noise for "
            f"independent, so the error bars are too narrow by a factor of about {factor:.2g}. Set "
            'observations.correlation_time = "unknown"'
            + ("." if smooths else ' and filter.method = "smoother".')
            + " If the residuals have a pattern, the model may miss something."
        )


def _truncation(found: Diagnostics) -> Iterator[str]:
    cycle = found.cycle
    settings, names = cycle.settings, cycle.layout.names
    adaptive = settings.rank_threshold is not None
    for name, (looks, last, lost, capped) in zip(names, found.truncation, strict=True):
        if adaptive and capped > 0.05 * looks and lost > 1e-3:
            yield (
                f"The rank of {name} was at its cap of {settings.max_rank} for "
                f"{capped / looks:.0%} of the run, so the error bars may be too narrow. Raise "
                'filter.max_rank, or set filter.rank = "full": this model may not be of low rank.'
            )
        # A last mode that is large is harmless if nothing comes after it.
        elif last > 0.1 * looks and lost > 0.1:
            yield (
                f"The rank is too small for {name}: its last mode was {last / looks:.0%} of the "
                "first, and more was discarded at each step. The estimates may be biased and "
                'the error bars too narrow. Set filter.rank = "auto", or raise it.'
            )


def _sampling(found: Diagnostics) -> Iterator[str]:
    settings, (errors, looks) = found.cycle.settings, found.cur
    explicit = found.cycle.dynamics.time.scheme == "explicit"
    if looks and settings.hyper_reduction == "paper" and explicit:
        yield (
            "The paper's hyper-reduction does not check itself, and can shrink the error bars to "
            'a fraction of their size. Set filter.hyper_reduction = "adaptive".'
        )
    elif looks and errors / looks > 3 * settings.hyper_tolerance:
        yield (
            f"The hyper-reduction missed its tolerance: its mean error was {errors / looks:.1e}, "
            f"against {settings.hyper_tolerance:g}. The model may be too rough in its parameters. "
            'Check the result with filter.hyper_reduction = "off".'
        )


def _innovations(found: Diagnostics, sensors: Sequence[str], independent: bool) -> Iterator[str]:
    count, first, second, _ = found.innovations
    if not count.any():
        return
    n = np.maximum(count, 1)
    mean = first / n
    scatter = np.sqrt(np.maximum(second / n - mean**2, 0) * n / np.maximum(n - 1, 1))
    rms = np.sqrt(second.sum() / count.sum())
    # A few values cannot tell a bias from chance, and many find one that is too small to matter.
    biased = (count >= 5) & (abs(mean) > np.maximum(6 / np.sqrt(n), 0.2) * np.maximum(scatter, 1))
    biased &= independent
    smooths = found.cycle.settings.method == "smoother"
    estimate = "leave the std out, so that it is estimated."
    noisy = scatter > 1.5 + 4 / np.sqrt(n)
    if biased.any():
        worst = int(np.argmax(abs(mean) * biased))
        others = biased & (np.arange(len(n)) != worst)
        yield (
            f"Sensor {sensors[worst]} seems biased: its data lie {abs(mean[worst]):.2g} standard "
            f"deviations {'above' if mean[worst] > 0 else 'below'} the prediction on average"
            + (f" (and, less so, {_listed(sensors, others)})" if others.any() else "")
            + ". That shifts the estimates. Check its calibration and place, or leave it out; "
            "if it is sound, the model misses something there."
        )
    if noisy.any() or (rms > 1.5 + 3 / np.sqrt(count.sum()) and not biased.any()):
        some = noisy.any() and noisy.sum() < np.count_nonzero(count) / 2
        where, size = (
            (f" at {_listed(sensors, noisy)}", scatter[noisy].mean()) if some else ("", rms)
        )
        yield (
            f"The data scatter {size:.2g} times as much about the prediction as expected{where}. "
            "The noise is probably stated too small, and the error bars are then too narrow: "
            + (
                f"{estimate} If it is right, the model does not fit; a chaotic one needs "
                'filter.method = "filter".'
                if smooths
                else "raise the std by that factor. If it is right, the filter has lost track: try "
                'filter.inflation = "adaptive", more particles or model.noise.'
            )
        )
    elif independent and rms < 0.4 and count.sum() > 50:
        yield (
            f"The data scatter only {rms:.2g} times as much about the prediction as expected. The "
            "noise is probably stated too large, and the error bars too wide: "
            + ("" if smooths else 'set filter.method = "smoother", and ')
            + estimate
        )


def _outliers(found: Diagnostics, sensors: Sequence[str]) -> Iterator[str]:
    count, rejected = found.innovations[0], found.innovations[3]
    if rejected.any():
        many = (rejected > np.maximum(0.05 * (count + rejected), 2)).any()
        yield (
            f"{found.rejected} of {count.sum() + found.rejected:.0f} values were rejected as "
            f"outliers, most at {sensors[rejected.argmax()]}. "
            + (
                "So many suggest that the noise is stated too small or the filter has lost "
                "track: raise the std or observations.outlier_threshold."
                if many
                else "Check that they are faults, and not something that the model misses."
            )
        )


def _collapse(found: Diagnostics) -> Iterator[str]:
    _, with_data, with_spread = found.counts
    collapsed = found.spread_ratio() < 1e-7
    if with_data and not with_spread:
        yield (
            "The ensemble has no spread where the sensors are, so the data changed nothing. Give "
            "the model an uncertain parameter, an uncertain start or model.noise, or move them."
        )
    elif collapsed.any():
        yield (
            f"The ensemble has collapsed in {_listed(found.cycle.prior.names, collapsed)}: the "
            "spread is under 1e-7 of the prior's. Check the noise levels, or use more particles "
            "or filter.relaxation."
        )


def _sharp_updates(found: Diagnostics, fields: Fields) -> Iterator[str]:
    sharp = found.sharpest > 0.7
    if sharp.any():
        names, single = found.cycle.prior.names, _singles(found, fields)
        moved = {name for name, is_sharp in zip(names, sharp, strict=True) if is_sharp}
        listed = [_listed(names, sharp & single)] * bool((sharp & single).any())
        listed += [f"the field {name}" for name, own in fields.items() if moved & set(own)]
        yield (
            f"{' and '.join(listed)} moved far in few updates: one of them took "
            f"{np.nanmax(found.sharpest):.0%} of the variance. Unless the model is linear in them, "
            f"that biases the estimates. {_USE_THE_SMOOTHER} With data fed step by step, drift or "
            "model noise, narrow the prior instead."
        )


def _bounds(found: Diagnostics, fields: Fields) -> Iterator[str]:
    cycle = found.cycle
    prior = cycle.prior
    centres = prior.to_user(prior.centre[None, :])[0]
    moves = (cycle.latent.mean(axis=0) - prior.centre) / np.where(prior.free, prior.spread, 1)
    for j in np.flatnonzero(_singles(found, fields)):
        name, bounds = prior.names[j], prior.bounds[j]
        side, bound = ("upper", bounds.upper) if moves[j] > 0 else ("lower", bounds.lower)
        # A bound of 0 is no choice, and a positive parameter may well be far below its median.
        left = (cycle.theta[:, j].mean() - bound) / (centres[j] - bound) if bound else np.inf
        if left < 0.1 and abs(moves[j]) > 2:
            yield (
                f"{name} is pressed against its {side} bound of {bound:g}, so its error bar says "
                "little. Widen the bound if you can; if not, the model or the data is at fault."
            )
        elif abs(moves[j]) > 5 and not prior.drift[j]:
            yield (
                f"{name} ended {abs(moves[j]):.0f} standard deviations from its prior, which "
                "pulls it back. Check its unit, and centre the prior nearer, or widen it."
            )


def _identifiability(found: Diagnostics, fields: Fields) -> Iterator[str]:
    prior, ratio = found.cycle.prior, found.spread_ratio()
    if not found.counts[2]:
        return
    single = _singles(found, fields) & ~several_peaks(found.cycle.latent)
    uninformed = single & (ratio > 0.9) & (prior.drift == 0)
    for name, own in fields.items():
        if ratio[[prior.names.index(weight) for weight in own]].min() > 0.9:
            yield f"The data did not inform the field {name}. Add sensors that feel it."
    if uninformed.any():
        yield (
            f"The data did not inform {_listed(prior.names, uninformed)}: the spread is still over "
            "90% of the prior's, so the estimate is your prior. Add sensors that feel them, or "
            "observe for longer."
        )
    # Only a problem if the spread stays wide: else the data has fixed each of them after all.
    wide = single & (ratio > 0.3)
    strength = np.triu(abs(found.correlation()) * np.outer(wide, wide), 1)
    for first, second in np.argwhere(strength > 0.97)[: 3 if len(found.cycle.latent) > 10 else 0]:
        yield (
            f"The data cannot tell {prior.names[first]} from {prior.names[second]}: their "
            f"correlation is {found.correlation()[first, second]:.3f}. Only a combination is "
            "known. Fix one of them, or add a sensor that feels only one."
        )


def several_peaks(latent: np.ndarray) -> np.ndarray:
    """Marks the parameters whose particles have a wide gap between them."""
    if len(latent) < 50:
        return np.zeros(latent.shape[1], bool)
    ends = max(len(latent) // 25, 7)
    return np.diff(np.sort(latent, axis=0)[ends:-ends], axis=0).max(axis=0) > 0.7 * latent.std(
        axis=0
    )


def _variant(found: Diagnostics) -> Iterator[str]:
    if found.cycle.settings.variant == "senkf" and found.cycle.settings.method == "filter":
        yield (
            "senkf under-estimates the spread by construction. Use denkf or etkf for error bars."
        )
