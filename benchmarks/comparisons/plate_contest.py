"""The contestants' settings, and one trial of each beside a plain run."""

import time
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import plate

from comparisons import plate_rivals
from comparisons.plate_loops import Loop, Recipe
from comparisons.plate_posterior import Moments
from dlr_hpc import estimate
from dlr_hpc.stack import MPI

# The first settings of a sweep are the cheapest that came within 0.1 std on 24 cells.
# `finer` multiplies the loop's steps, and with them what each of its runs counts for.
BUNDLE = {"particles": 12, "upd_a": "Sqrt", "bundle": True}
RIVALS = {
    "least-squares": [
        {"method": "dogbox", "ftol": 0.01},
        {"method": "dogbox", "ftol": 0.01, "finer": 2},
        *({"method": "dogbox", "max_nfev": count} for count in (4, 5)),
        *({"method": method, "ftol": 0.01} for method in ("trf", "lm")),
        {},
    ],
    "dapper": [
        *(BUNDLE | {"nIter": count} for count in (5, 3, 4, 6)),
        BUNDLE | {"nIter": 5, "finer": 2},
        *(
            {"particles": particles, "upd_a": "Sqrt", "nIter": count}
            for particles in (12, 16, 30)
            for count in (4, 5, 6)
        ),
    ],
    "es-mda": [
        {"particles": 400, "iterations": 6, "first": 1e5, "finer": 2},
        *(
            {"particles": particles, "iterations": iterations, "first": first}
            for particles in (20, 30, 50, 100)
            for iterations, first in ((4, 1e3), (4, 1e4), (6, 1e5), (8, 1e5))
        ),
        *({"particles": count, "iterations": 6, "first": 1e5} for count in (200, 400)),
    ],
}
OURS = {
    "defaults": [{}],
    "approximate": [{"exact": False}],
    "no-budget": [{"error_budget": False}],
    "quick": [{"exact": False, "error_budget": False}],
    "full-order": [{"rank": "full"}],
}


class Contest:
    def __init__(self, cells, reference, clock=time.perf_counter):
        self.cells, self.clock, self.data = cells, clock, np.array(reference["data"])
        self.exact = Moments(np.array(reference["mean"]), np.array(reference["std"]))
        recipe = Recipe(**reference["loops"][0]["recipe"])
        plate.Plain(MPI.COMM_SELF, 3)  # compiles the forms
        self.loop, self.set_up = self.timed(lambda: Loop(plate.Plain(MPI.COMM_SELF, cells), recipe))

    def timed(self, function):
        start = self.clock()
        return function(), self.clock() - start

    def trials(self, name, settings, seeds):
        """Yields each one's errors and cost. Plain runs before and after it are the unit."""
        with self._contestant(name) as contestant:
            for options in settings:
                for seed in range(1 if name == "least-squares" else seeds):
                    plain = self._plain_runs()
                    found = contestant(options, seed)
                    unit = float(np.median(plain + self._plain_runs()))
                    yield found | {
                        "settings": options,
                        "seed": seed,
                        "plain seconds": unit,
                        "timed runs": found["seconds"] / unit,
                    }

    def _plain_runs(self):
        return [self.timed(lambda: self.loop(self.exact.mean))[1] for _ in range(3)]

    @contextmanager
    def _contestant(self, name):
        if name in OURS:
            # Compiles the forms, which a user's first run does once for all meshes, and imports.
            self._estimate(plate.build(MPI.COMM_SELF, 3), {"exact": False}, 0)
            yield self._ours
        elif name == "dapper":
            with plate_rivals.dapper(self.data) as smooth:
                yield partial(self._rival, smooth)
        else:
            method = plate_rivals.es_mda if name == "es-mda" else plate_rivals.least_squares
            yield partial(self._rival, method)

    def _rival(self, method, options, seed):
        options, calls = dict(options), []
        finer = options.pop("finer", 1)

        def model(logarithms):
            calls.append(finer)
            return self.loop(logarithms, finer * self.loop.recipe.steps)

        found, seconds = self.timed(lambda: method(model, self.data, seed, **options))
        cost = {"counted runs": sum(calls), "seconds": seconds, "set-up": self.set_up}
        return found.errors(self.exact) | cost

    def _estimate(self, model, options, seed):
        data = plate.columns(self.data.reshape(plate.STEPS, -1))
        with warnings.catch_warnings(action="ignore"):
            return estimate(model, observations={"data": data}, filter=options, seed=seed)

    def _ours(self, options, seed):
        # A new model each time, so that no trial gains from what an earlier one has kept.
        model, building = self.timed(lambda: plate.build(MPI.COMM_SELF, self.cells))
        result, seconds = self.timed(lambda: self._estimate(model, options, seed))
        phases = result.summary["seconds"]
        # The phases are in wall time, which the clock need not be.
        setting_up = seconds * phases["setup"] / phases["total"]
        estimates = [result.parameters[f"g{i}"] for i in range(plate.PARAMETERS)]
        mean, std = np.array([(p.mean, p.std) for p in estimates]).T
        # The logarithms' moments, as for a log-normal. The spreads are under 1%.
        variance = np.log1p((std / mean) ** 2)
        found = Moments(np.log(mean) - variance / 2, np.sqrt(variance))
        return found.errors(self.exact) | {
            "seconds": seconds - setting_up,
            "set-up": building + setting_up,
            "model runs": result.summary["model_runs"],
            "phases": phases,
            "warnings": result.warnings,
        }
