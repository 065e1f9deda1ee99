"""The blood-flow kernel on the 55 arteries, beside the same scheme as a plain scalar loop.

    ./dev python benchmarks/artery_kernel.py

All candidates take turns, and each one's best round counts, in processor time.
"""

import time
from functools import partial

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.models.arteries import BloodFlow, read_network
from dlr_hpc.models.terms import Modes
from dlr_hpc.resources import shipped
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI

STEP, NOW, RANK, ROUNDS = 5e-5, 0.2, 10, 25
NETWORK = read_network(shipped("meshes/arteries55.yaml"))


def blood_flow(**options):
    return BloodFlow(MPI.COMM_SELF, NETWORK, ["beta_1", "beta_13"], **options)


def equation_of(model, lanes=None):
    equation = model.discretise()
    if lanes:
        equation.volumes.kernel.lanes = lanes
    return equation


def systole(model, particles=24):
    """An ensemble with the pulse under way in every vessel."""
    theta = model.nominal + 1e5 * np.random.default_rng(0).normal(size=(particles, 2))
    equation = model.discretise()
    X = equation.initial_state(0.0, theta, None).rows(slice(None))
    for k in range(round(NOW / STEP)):
        equation.euler_step(k * STEP, STEP, X, theta)
    return X, theta


def low_rank(model, X):
    mean = X.mean(axis=1, keepdims=True)
    V, Z = np.zeros((len(X), 1 + 2 * RANK), order="F"), np.ones((X.shape[1], 1 + 2 * RANK))
    V[:, :1], columns = mean, []
    for variable, block in enumerate(model.layout.blocks):
        own = 1 + variable * RANK + np.arange(RANK)
        V[block, own] = np.linalg.svd((X - mean)[block], full_matrices=False)[0][:, :RANK]
        Z[:, own] = (X - mean).T @ V[:, own]
        columns.append(np.append(0, own))
    return Modes(V, Z, tuple(columns))


def race(candidates, repeats):
    """Seconds a call."""
    best = dict.fromkeys(candidates, np.inf)
    for _ in range(ROUNDS):
        for name, call in candidates.items():
            start = time.thread_time()
            for _ in range(repeats):
                call()
            best[name] = min(best[name], (time.thread_time() - start) / repeats)
    return best


def main():
    model = blood_flow()
    fused = equation_of(model)
    rivals = {
        "kernel": fused,
        "scalar loop": equation_of(model, lanes=1),
        "PETSc stencils": equation_of(blood_flow(fused=False)),
    }
    if fused.volumes.kernel.lanes > 4:
        rivals["AVX2"] = equation_of(model, lanes=4)
    X, theta = systole(model)
    cells = model.grid.cells
    print(f"{cells} cells, {_native.instruction_set()}. A step, in ns per cell and particle:")
    for particles in (1, 8, 21, 32, 100, 1000):
        some = np.arange(particles) % len(theta)
        # A tiny step does the same work, and keeps the state where the inlet expects it.
        steps = {
            name: partial(equation.euler_step, NOW, 1e-9, X[:, some].copy("C"), theta[some])
            for name, equation in rivals.items()
        }
        best = race(steps, max(1, 40 // particles))
        each = ", ".join(
            f"{name} {1e9 * seconds / cells / particles:.2f} ({seconds / best['kernel']:.1f}×)"
            for name, seconds in best.items()
        )
        print(f"  P = {particles:4}: {1e6 * best['kernel']:6.0f} µs; {each}")

    print(f"Calls of a low-rank step at R = {RANK}, in µs:")
    modes, (term,) = low_rank(model, X), fused.terms(STEP, 1)
    rows = np.random.default_rng(1).choice(len(X), 80, replace=False)
    sensors = model.sensors(
        [SensorSettings(q, 0.5, v, q) for q in ("area", "velocity") for v in ("15", "21", "46")]
    )
    for particles in (100, 1000, 10000):
        some = np.arange(particles) % len(theta)
        state, values = Modes(modes.V, modes.Z[some], modes.columns), theta[some]
        calls = {
            f"{count} rows": partial(term.rows, NOW, state, values, rows[:count])
            for count in (1, 20, 80)
        }
        calls["sensors"] = partial(sensors.read, Factors(state.V, state.Z), values)
        calls["CFL check"] = partial(fused.check, NOW, values, STEP)
        each = ", ".join(f"{name} {1e6 * seconds:.0f}" for name, seconds in race(calls, 3).items())
        print(f"  P = {particles:5}: {each}")


if __name__ == "__main__":
    main()
