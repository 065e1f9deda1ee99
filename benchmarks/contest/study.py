"""Finds each module's PLAIN: the fewest steps for each scheme and tolerance, and their time."""

import time
from dataclasses import replace

import numpy as np

from contest import exact

BOUND = 0.1  # standard deviations


def study(problem):
    """Yields a recipe, how far it moves a mean, and its CPU seconds."""
    plain, truth = problem.module.PLAIN, problem.whitened(problem.truth)
    slopes = exact.linearised(exact.runs(problem, plain.tight()), truth)[1]
    clean = problem.clean() / problem.noise

    def trial(recipe):
        start = time.process_time()
        try:
            moved = exact.shift(slopes, exact.runs(problem, recipe)(truth) - clean)
        except ArithmeticError:
            moved = np.inf
        return recipe, moved, time.process_time() - start

    for scheme in getattr(problem.module, "SCHEMES", [plain.scheme]):
        for tolerance in sorted({plain.tolerance * factor for factor in (0.3, 1, 3, 10)}):
            best = trial(replace(plain, scheme=scheme, tolerance=tolerance))
            # Errors can cancel, so go down from too many steps and stop at the first failure.
            while plain.steps and best[1] > BOUND and best[0].steps < 3 * plain.steps:
                best = trial(replace(best[0], steps=round(1.4 * best[0].steps)))
            while best[0].steps > 4 and best[1] <= BOUND:
                if (fewer := trial(replace(best[0], steps=int(0.93 * best[0].steps))))[1] > BOUND:
                    break
                best = fewer
            yield best
