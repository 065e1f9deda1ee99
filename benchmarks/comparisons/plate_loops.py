"""Plain time loops for the plate: one parameter set, one factorisation, and equal steps."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse.linalg
from plate import DT, STEPS, Plain
from scipy.interpolate import CubicSpline

from dlr_hpc.stack import MPI, PETSc

END = STEPS * DT
GAMMA = 1 - np.sqrt(0.5)


def power(t):
    return 1 + np.sin(40 * t)


def bdf2(solve, M, load, dt, steps, power=power):
    old = now = 0 * load
    for n in range(1, steps + 1):
        # The source jumps at t = 0, which the half in the first step makes up for.
        old, now = now, solve(M @ (2 * now - 0.5 * old) + (power(n * dt) + (n == 1) / 2) * load)
        yield now


def crank_nicolson(solve, M, load, dt, steps, power=power):
    """With the source's mean over a step, which needs fewer steps than its midpoint or ends."""
    now, M = 0 * load, 2 * M
    for n in range(steps):
        mean = (power(n * dt) + 4 * power((n + 0.5) * dt) + power((n + 1) * dt)) / 6
        now = 2 * solve(M @ now + mean * load) - now
        yield now


def sdirk2(solve, M, load, dt, steps, power=power):
    now, M = 0 * load, M / GAMMA
    for n in range(steps):
        stage = solve(M @ now + power((n + GAMMA) * dt) * load)
        now = solve(M @ (now + (1 / GAMMA - 1) * (stage - now)) + power((n + 1) * dt) * load)
        yield now


# Each takes the mass matrix over the step as M, and solves with this multiple of it plus K.
SCHEMES = {
    "BDF2": (bdf2, 1.5),
    "Crank-Nicolson": (crank_nicolson, 2.0),
    "SDIRK2": (sdirk2, 1 / GAMMA),
}


def superlu(W):
    options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
    return scipy.sparse.linalg.splu(W.tocsc(), diag_pivot_thresh=0, **options).solve


class Cholesky:
    """PETSc's. Like a DOLFINx loop that keeps its KSP, it orders the unknowns only once."""

    def __init__(self, pattern, package, ordering=None):
        csr = pattern.indptr, pattern.indices, pattern.data
        self.matrix = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=MPI.COMM_SELF)
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.pc = PETSc.PC().create(MPI.COMM_SELF)
        self.pc.setOperators(self.matrix)
        self.pc.setType("cholesky")
        self.pc.setFactorSolverType(package)
        if ordering:
            self.pc.setFactorOrdering(ordering)
        self.pc.setUp()
        self.solution, self.right = self.matrix.createVecs()

    def __call__(self, W):
        self.matrix.setValuesCSR(W.indptr, W.indices, W.data)
        self.matrix.assemble()
        self.pc.setUp()
        return self.solve

    def solve(self, right):
        self.right.array_w[:] = right
        self.pc.apply(self.right, self.solution)
        return self.solution.array_r.copy()


SOLVERS = {
    "SuperLU": lambda pattern: superlu,
    "MUMPS": lambda pattern: Cholesky(pattern, "mumps"),
    "PETSc": lambda pattern: Cholesky(pattern, "petsc", "nd"),
    "PETSc with METIS": lambda pattern: Cholesky(pattern, "petsc", "metisnd"),
}
NEEDS = {"MUMPS": "mumps", "PETSc with METIS": "metis"}


def solvers():
    """Those that this PETSc has."""
    return [s for s in SOLVERS if s not in NEEDS or PETSc.Sys.hasExternalPackage(NEEDS[s])]


@dataclass(frozen=True)
class Recipe:
    scheme: str
    steps: int
    solver: str = "PETSc"


class Loop:
    """Takes the parameters' logarithms, and gives the readings as one vector."""

    def __init__(self, plain: Plain, recipe: Recipe):
        self.plain, self.recipe = plain, recipe
        self.factorise = SOLVERS[recipe.solver](sum(plain.matrices).sorted_indices())

    def __call__(self, logarithms, steps=None):
        plain, steps = self.plain, steps or self.recipe.steps
        scheme, multiple = SCHEMES[self.recipe.scheme]
        terms = [g * A for g, A in zip(np.exp(logarithms), plain.matrices, strict=True)]
        M = sum(terms[:2]) * (steps / END)
        solve = self.factorise(multiple * M + sum(terms[2:]))
        states = scheme(solve, M, plain.load, END / steps, steps)
        readings = [np.zeros(plain.H.shape[0]), *(plain.H @ u for u in states)]
        # The steps need not land on the times of the data.
        curve = CubicSpline(np.linspace(0, END, steps + 1), readings)
        return curve(DT * np.arange(1, STEPS + 1)).ravel()
