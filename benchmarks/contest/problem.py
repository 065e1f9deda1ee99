"""One problem at one size, and what is cached for it."""

import ast
import hashlib
import importlib
import inspect
import json
import os
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from contest import exact, rival


def cache_folder():
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dlr-hpc-contest"


class Problem:
    """Its module has:

    CELLS: the mesh's size for "full", "coarse" and "tiny".
    PRIORS, TRUE: each parameter's prior by name, and the true values in that order.
    TIMES, NOISE: the times of the data (None if steady), and each sensor's noise by name.
    model(comm, cells): the WeakForm.
    loop(comm, cells): a function of the parameters and a Recipe, which gives the readings.
    PLAIN: the Recipe of a plain run.
    TARGET: at most so many "runs", or so many times "least squares".

    It may have:

    SCHEMES: those that the study tries.
    CHEAP: the reference takes all its runs on the full mesh.
    DEAR: least squares is counted on the coarse mesh.
    CHECKS: how many converged runs check the reference, if not three.
    DRAWS: the reference runs the model at so many draws, in place of a polynomial.
    SERIAL: the loop cannot be distributed.
    BUILT_ON: other modules whose source is part of the cache's key.

    Only `model` and `loop` are collective. The rest works on one process.
    """

    def __init__(self, name, size):
        self.name, self.size = name, size

    @cached_property
    def module(self):
        return importlib.import_module(f"contest.{self.name.replace('-', '_')}")

    @property
    def cells(self):
        return self.module.CELLS[self.size]

    @property
    def truth(self):
        return np.array(self.module.TRUE, float)

    @property
    def noise(self):
        """Of each reading."""
        count = 1 if self.module.TIMES is None else len(self.module.TIMES)
        return np.tile(list(self.module.NOISE.values()), count)

    @cached_property
    def guide(self):
        """What stands in for this one where the mesh hardly matters."""
        is_dear = self.size == "full" and not getattr(self.module, "CHEAP", False)
        return Problem(self.name, "coarse") if is_dear else self

    def model(self, comm=MPI.COMM_WORLD):
        return self.module.model(comm, self.cells)

    def loop(self, comm):
        return self.module.loop(comm, self.cells)

    @cached_property
    def _serial(self):
        return self.loop(MPI.COMM_SELF)

    def plain(self, theta, recipe=None):
        """The readings as one vector, time by time. The first call builds the loop."""
        return np.ravel(self._serial(theta, recipe or self.module.PLAIN))

    def _priors(self):
        priors = self.module.PRIORS.values()
        logged = np.array(["median" in p for p in priors])
        pairs = [
            (np.log(p["median"]), np.log(p["factor"]) / 2)
            if "median" in p
            else (p["mean"], p["std"])
            for p in priors
        ]
        return logged, *np.transpose(pairs)

    def values(self, xi):
        """The parameters, from coordinates in which the prior is standard normal."""
        logged, centre, scale = self._priors()
        return np.where(logged, np.exp(centre + scale * xi), centre + scale * xi)

    def whitened(self, theta):
        logged, centre, scale = self._priors()
        return (np.where(logged, np.log(np.where(logged, theta, 1)), theta) - centre) / scale

    def clean(self):
        """The true readings."""
        return self._cached("clean", lambda: self.plain(self.truth, self.module.PLAIN.converged()))

    def data(self):
        return self.clean() + self.noise * np.random.default_rng(0).standard_normal(len(self.noise))

    def observations(self):
        """For `estimate`."""
        times, names = self.module.TIMES, self.module.NOISE
        columns = dict(zip(names, self.data().reshape(-1, len(names)).T, strict=True))
        return {"data": columns if times is None else {"time": times} | columns}

    def reference(self):
        """The exact "mean" and "std" of the parameters, and the figures of their checks."""
        return self._cached("reference", lambda: exact.posterior(self))

    def least_squares(self):
        """Its count of plain "runs", and its errors."""
        return self._cached("least-squares", lambda: rival.cheapest(self))

    def errors(self, mean, std):
        """The worst of a mean, in exact standard deviations, and the worst of a spread."""
        found = self.reference()
        off, ratio = (mean - found["mean"]) / found["std"], std / found["std"]
        return float(abs(off).max()), float(abs(ratio - 1).max())

    def forget(self):
        for path in cache_folder().glob(f"{self.name}-{self.cells}-*.json"):
            path.unlink()

    @cached_property
    def _key(self):
        """Comments and layout do not count."""
        modules = self.module, *getattr(self.module, "BUILT_ON", ())
        source = "".join(ast.unparse(ast.parse(inspect.getsource(m))) for m in modules)
        return hashlib.sha256(source.encode()).hexdigest()[:12]

    def _cached(self, what, make):
        path = cache_folder() / f"{self.name}-{self.cells}-{self._key}-{what}.json"
        if not path.exists():
            text = json.dumps(make(), default=np.ndarray.tolist)
            path.parent.mkdir(parents=True, exist_ok=True)
            # Another process may be reading it.
            (draft := path.with_suffix(f".{os.getpid()}")).write_text(text, "utf-8")
            draft.replace(path)
        return _with_arrays(json.loads(path.read_text("utf-8")))


def _with_arrays(found):
    if isinstance(found, dict):
        return {key: _with_arrays(value) for key, value in found.items()}
    return np.array(found) if isinstance(found, list) else found
