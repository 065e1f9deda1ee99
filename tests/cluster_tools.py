"""Runs that are stopped, killed or made to fail."""

import json
import os
import resource
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray
from toy_models import Linear

from dlr_hpc.cases.finding import find_case
from dlr_hpc.io.case.source import case_from_mapping
from dlr_hpc.models.protocol import Output
from dlr_hpc.run.experiment import Destination, Watcher, run_filter

HERE = Path(__file__)
COMMAND = [sys.executable, "-m", "dlr_hpc"]


def run(case, comm, out, settings=None, watcher=None, **destination):
    """`case` is a built-in name or a function that builds a model."""
    named = isinstance(case, str)
    source = (find_case(case) if named else case_from_mapping({})).changed(settings or {})
    destination = out and Destination(out, **destination)
    return run_filter(source, comm, destination, watcher or Watcher(), None if named else case)


class Crash(Exception):
    pass


class CrashAfter(Watcher):
    def __init__(self, steps):
        self.left = steps

    def advanced(self, share, t, activity):
        self.left -= 1
        if not self.left:
            raise Crash


def run_until_crash(case, comm, out, settings, steps):
    """Leaves a checkpoint after `steps` steps."""
    settings = settings | {"output": {"checkpoint_every": steps}}
    with suppress(Crash):
        run(case, comm, out, settings, CrashAfter(steps + 1), resume=True)
        raise AssertionError("the run was too short to crash")
    comm.barrier()


def outcome(assimilation):
    cycle = assimilation.cycle
    state = {"mean": cycle.ensemble.mean(), "std": cycle.ensemble.std()}
    return assimilation.table().arrays() | state


def assert_identical(first, second):
    """Of two (run, summary) pairs, bit for bit."""
    expected, found = outcome(first[0]), outcome(second[0])
    assert found.keys() == expected.keys()
    for name in expected:
        np.testing.assert_array_equal(found[name], expected[name], name)
    for key in ("status", "time", "steps", "parameters", "rank", "twin"):
        assert second[1].get(key) == first[1].get(key)


def assert_alike(first, second):
    """As `assert_identical`, but only to rounding on several processes: for implicit steps."""
    if first[0].problem.comm.size == 1:
        return assert_identical(first, second)
    expected, found = outcome(first[0]), outcome(second[0])
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        if values.dtype.kind == "f":
            size = abs(values[np.isfinite(values)]).max(initial=0.0)
            np.testing.assert_allclose(found[name], values, 0, 1e-9 * size, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], values, name)
    for key in ("status", "time", "steps", "rank"):
        assert second[1][key] == first[1][key]


def summary_of(directory):
    return json.loads((directory / "summary.json").read_text())


def assert_same_files(first, second):
    xarray.testing.assert_identical(
        *(xarray.load_dataset(d / "history.nc") for d in (first, second))
    )
    for key in ("status", "time", "steps", "parameters", "rank", "twin"):
        assert summary_of(second)[key] == summary_of(first)[key]


def toy_case(folder, **settings):
    """The words of a command line that runs `troubled`."""
    (folder / "toy.toml").write_text(f"[model]\nkind = '{HERE}:troubled'\n")
    changes = [f"--set={key.replace('__', '.')}={value}" for key, value in settings.items()]
    return ["run", folder / "toy.toml", *changes]


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.0002)
    return result


def troubled(request):
    """The linear toy. TROUBLE="what where process" makes one process misbehave from t = 0.5 on."""
    what, where, process = os.environ.get("TROUBLE", "none nowhere 0").split()
    model, now = Linear(request.comm), [0.0]

    def trouble(place, result=None):
        if place != where or request.comm.rank != int(process):
            return result
        print(f"trouble at {time.time()}", flush=True)
        if what == "raise":
            raise ZeroDivisionError("injected")
        if what == "nan":
            return result * np.nan
        if what == "slow":
            time.sleep(0.2)
        elif what == "full":
            resource.setrlimit(resource.RLIMIT_FSIZE, (500, 500))
        else:
            signal.raise_signal(signal.Signals[what])
        return result

    def troubling(function, place):
        def wrapped(*arguments):
            result = function(*arguments)
            return trouble(place, result) if now[0] >= 0.5 else result

        return wrapped

    def evaluate(t, X, theta, original=model.terms[0].evaluate):
        if len(theta) == 1:  # the twin's truth
            return original(t, X, theta)
        now[0] = t
        return troubling(original, "forecast")(t, X, theta)

    def sensors(settings, original=model.sensors):
        made = original(settings)
        made.read = troubling(made.read, "analysis")
        return made

    trouble("setup")
    model.terms[0].evaluate, model.sensors = evaluate, sensors
    model.output = Output()
    model.output.write_fields = lambda directory, fields: trouble("output")
    return model
