"""Reasons not to trust a result, in plain words and with a remedy."""

from collections.abc import Iterator, Sequence

import numpy as np

from dlr_hpc.run.diagnostics import Diagnostics


def find_warnings(found: Diagnostics, sensors: Sequence[str]) -> list[str]:
    """The likeliest causes come first. `sensors` names the columns of `found.innovations`."""
    return [
        *_truncation(found),
        *_sampling(found),
        *_innovations(found, sensors),
        *_outliers(found, sensors),
        *_collapse(found),
        *_sharp_updates(found),
        *_bounds(found),
        *_identifiability(found),
        *_variant(found),
    ]


def _listed(names: Sequence[str], chosen: np.ndarray) -> str:
    picked = [names[j] for j in np.flatnonzero(chosen).tolist()]
    return ", ".join(picked[:6]) + (f" and {len(picked) - 6} more" if len(picked) > 6 else "")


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


def _innovations(found: Diagnostics, sensors: Sequence[str]) -> Iterator[str]:
    count, first, second, _ = found.innovations
    if not count.any():
        return
    n = np.maximum(count, 1)
    mean = first / n
    scatter = np.sqrt(np.maximum(second / n - mean**2, 0) * n / np.maximum(n - 1, 1))
    rms = np.sqrt(second.sum() / count.sum())
    # A few values cannot tell a bias from chance, and many find one that is too small to matter.
    biased = (count >= 5) & (abs(mean) > np.maximum(6 / np.sqrt(n), 0.2) * np.maximum(scatter, 1))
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
            "raise the std by that factor. If it is right, the filter has lost track: try "
            'filter.inflation = "adaptive", more particles or model.noise.'
        )
    elif rms < 0.4 and count.sum() > 50:
        yield (
            f"The data scatter only {rms:.2g} times as much about the prediction as expected. The "
            "noise is probably stated too large, and the error bars too wide: lower the std."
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


def _sharp_updates(found: Diagnostics) -> Iterator[str]:
    sharp, passes = found.sharpest > 0.7, found.cycle.settings.passes
    if sharp.any():
        yield (
            f"{_listed(found.cycle.prior.names, sharp)} moved far in few updates: one of them "
            f"took {found.sharpest.max():.0%} of the variance. Unless the model is linear in "
            f"them, that biases the estimates. Set filter.passes = {4 * passes} or more; "
            "with data fed step by step, drift or model noise, narrow the prior instead."
        )


def _bounds(found: Diagnostics) -> Iterator[str]:
    cycle = found.cycle
    prior = cycle.prior
    centres = prior.to_user(prior.centre[None, :])[0]
    moves = (cycle.latent.mean(axis=0) - prior.centre) / np.where(prior.free, prior.spread, 1)
    for j, (name, bounds) in enumerate(zip(prior.names, prior.bounds, strict=True)):
        side, bound = ("upper", bounds.upper) if moves[j] > 0 else ("lower", bounds.lower)
        left = (
            np.inf if bound is None else (cycle.theta[:, j].mean() - bound) / (centres[j] - bound)
        )
        if left < 0.1 and abs(moves[j]) > 2:
            yield (
                f"{name} is pressed against its {side} bound of {bound:g}, so its error bar says "
                "little. Widen the bound if you can; if not, the model or the data is at fault."
            )
        elif abs(moves[j]) > 5 and not prior.drift[j]:
            yield (
                f"{name} ended {abs(moves[j]):.0f} standard deviations from its prior, where the "
                "first particles never were. Centre the prior nearer, or widen it, and run again."
            )


def _identifiability(found: Diagnostics) -> Iterator[str]:
    prior, ratio = found.cycle.prior, found.spread_ratio()
    if not found.counts[2]:
        return
    uninformed = (ratio > 0.9) & (prior.drift == 0) & prior.free
    if uninformed.any():
        yield (
            f"The data did not inform {_listed(prior.names, uninformed)}: the spread is still over "
            "90% of the prior's, so the estimate is your prior. Add sensors that feel them, or "
            "observe for longer."
        )
    # Only a problem if the spread stays wide: else the data has fixed each of them after all.
    wide = ratio > 0.3
    strength = np.triu(abs(found.correlation()) * np.outer(wide, wide), 1)
    for first, second in np.argwhere(strength > 0.97)[: 3 if len(found.cycle.latent) > 10 else 0]:
        yield (
            f"The data cannot tell {prior.names[first]} from {prior.names[second]}: their "
            f"correlation is {found.correlation()[first, second]:.3f}. Only a combination is "
            "known. Fix one of them, or add a sensor that feels only one."
        )


def _variant(found: Diagnostics) -> Iterator[str]:
    if found.cycle.settings.variant == "senkf":
        yield (
            "senkf under-estimates the spread by construction. Use denkf or etkf for error bars."
        )
