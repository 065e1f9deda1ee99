"""The longest stable explicit step of an equation that has a Jacobian, before it is too late."""

from collections.abc import Callable

import numpy as np

from dlr_hpc.draws import normal_by_key
from dlr_hpc.errors import RunError
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.sparse import from_entries, multiply, weighted_sum
from dlr_hpc.models.protocol import DifferentiableEquation
from dlr_hpc.parallel import total
from dlr_hpc.stack import MPI, PETSc, SLEPc
from dlr_hpc.stepping.explicit.scheme import ExplicitScheme

Rate = Callable[[np.ndarray], np.ndarray]

_ROWS_WATCHED = 64
_TRIAL_STEPS = 60
_MOST_GROWTH, _HARMLESS_GROWTH = 2.0, 1.1


class StepLimit:
    """Tests the linear part of the stiffest particles. All is collective.

    Nonlinear terms count with their Jacobian at that particle's state.
    """

    def __init__(self, scheme: ExplicitScheme, equation: DifferentiableEquation, dt: float) -> None:
        self._scheme, self._equation, self._dt = scheme, equation, dt
        self._layout, self._remainder = equation.layout, equation.remainder
        self._free = ~equation.boundary.held if equation.boundary else True
        self._noise = normal_by_key(self._layout.keys, 0, "stability") * self._free
        self._safe = -np.inf  # the stiffness up to which no new test is needed

    def check(self, t: float, state: Factors, theta: np.ndarray) -> None:
        """Raise RunError, with a step that works, if this one is too long."""
        stiffness, extreme = self._stiffness(t, theta)
        if stiffness.max() <= self._safe:
            return
        first, stiffest = self._safe < 0, int(stiffness.argmax())
        for particle in dict.fromkeys([stiffest, *extreme] if first else [stiffest]):
            jacobian = self._jacobian(t, state.columns([particle]), theta[[particle]])
            try:
                rate = self._balanced_rate(jacobian)
                if particle == stiffest:
                    self._safe = stiffness.max() * self._require_damping(rate) / self._dt
                if first:
                    self._require_no_growth(rate)
            finally:
                jacobian.destroy()

    def _stiffness(self, t: float, theta: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """Each particle's fastest decay at a node, and those with the greatest of each factor."""
        linear, capacity = self._equation.linear, self._equation.capacity.nodal
        if linear is None or capacity is None:
            return np.zeros(len(theta)), []
        g, rates = linear.g(t, theta), -linear.operators.diagonals / capacity[:, None]
        if len(rates) > _ROWS_WATCHED:
            ends = np.argpartition(rates @ g.mean(axis=0), -_ROWS_WATCHED)[-_ROWS_WATCHED:]
            rates = rates[np.r_[ends, rates.argmax(axis=0)]]
        stiffness = (rates @ g.T).max(axis=0, initial=0.0)
        self._layout.comm.Allreduce(MPI.IN_PLACE, stiffness, MPI.MAX)
        return stiffness, abs(g[:, linear.g.uncertain[:3]]).argmax(axis=0).tolist()

    def _jacobian(self, t: float, x: np.ndarray, theta: np.ndarray) -> PETSc.Mat:
        linear, layout = self._equation.linear, self._layout
        parts = zip(linear.g(t, theta)[0], linear.operators.matrices, strict=True) if linear else ()
        jacobian = weighted_sum(layout, parts)
        if self._remainder:
            entries = self._remainder.jacobians(t, x, 0 * x, theta)[0][:, 0]
            rest = from_entries(layout, *self._remainder.places, entries)
            jacobian.axpy(1.0, rest, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            rest.destroy()
        return jacobian

    def _balanced_rate(self, jacobian: PETSc.Mat) -> Rate:
        """M⁻¹J, in units in which no variable drives another faster than the fastest rate.

        Units do not change the eigenvalues, but Arnoldi's method finds false ones in bad units.
        """
        comm, blocks = self._layout.comm, self._layout.blocks
        units = np.ones((self._layout.local_size, 1))

        def rate(x: np.ndarray) -> np.ndarray:
            return self._scheme.mass.solve(multiply(comm, jacobian, units * x)) / units

        squares = np.zeros((len(blocks), len(blocks)))
        for driver, rows in enumerate(blocks):
            probe = np.zeros_like(units)
            probe[rows, 0] = self._noise[rows]
            response = rate(probe)
            squares[:, driver] = [np.vdot(response[own], response[own]) for own in blocks]
        gains, scales = np.sqrt(total(comm, squares)), np.ones(len(blocks))
        if np.isfinite(gains).all() and (fastest := abs(np.linalg.eigvals(gains)).max()):
            for _ in blocks:
                scales = np.maximum(scales, (gains * scales).max(axis=1) / fastest)
        for rows, scale in zip(blocks, scales, strict=True):
            units[rows] = scale
        return rate

    def _require_damping(self, rate: Rate) -> float:
        """The longest step at which the fastest mode does not grow, if that one decays."""
        fastest = self._largest_eigenvalue(rate)
        if -fastest.real <= abs(fastest.imag):
            return 2 * self._dt
        longest = -2 * fastest.real / abs(fastest) ** 2
        if self._dt > longest:
            raise RunError(
                f"time.step = {self._dt:g} is unstable: on this mesh, an explicit step of the "
                f"stiffest particle must be under {longest:.3g}. Set time.step = "
                f'{_rounded_down(0.9 * longest)}, or time.scheme = "implicit", which has no such '
                "limit."
            )
        return longest

    def _largest_eigenvalue(self, rate: Rate) -> complex:
        class Operator:
            def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
                y.array_w[:] = rate(x.array_r[:, None].copy())[:, 0]

        comm, sizes = self._layout.comm, (self._layout.local_size, self._layout.size)
        matrix = PETSc.Mat().createPython((sizes, sizes), Operator(), comm=comm).setUp()
        start = matrix.createVecRight()
        start.array_w[:] = self._noise
        solver = SLEPc.EPS().create(comm)
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        solver.setTolerances(2e-3, 50)
        solver.setInitialSpace(start)
        solver.solve()
        found = complex(solver.getEigenvalue(0)) if solver.getConverged() else 0j
        for temporary in (solver, start, matrix):
            temporary.destroy()
        return found

    def _require_no_growth(self, rate: Rate) -> None:
        if (growth := self._spurious_growth(rate, self._dt)) <= _MOST_GROWTH:
            return
        shorter = (self._dt / 2**halvings for halvings in range(1, 11))
        step = next(
            (dt for dt in shorter if self._spurious_growth(rate, dt) <= _HARMLESS_GROWTH), 0
        )
        remedy = f"Set time.step = {_rounded_down(step)} or less" if step else "Shorten time.step"
        raise RunError(
            f"time.step = {self._dt:g} is unstable for the advection or the waves in this model: "
            f"it makes a disturbance {growth:.2g} times as large. {remedy}, or set time.scheme = "
            '"implicit".'
        )

    def _spurious_growth(self, rate: Rate, dt: float) -> float:
        """The most that steps amplify a disturbance beyond what steps of half the length do.

        A flow can carry a growing disturbance out of the domain, so eigenvalues would miss it.
        """

        def step(x: np.ndarray, length: float) -> np.ndarray:
            # For a linear problem each of our schemes is the exponential's Taylor polynomial.
            result = x
            for power in range(self._scheme.order, 0, -1):
                result = x + length / power * rate(result)
            return result

        whole = halved = self._noise[:, None]
        sizes = []
        for _ in range(_TRIAL_STEPS):
            whole, halved = step(whole, dt), step(step(halved, dt / 2), dt / 2)
            sizes.append([np.vdot(x, x) for x in (whole, halved, self._noise)])
        greatest = np.sqrt(total(self._layout.comm, np.array(sizes)).max(axis=0))
        if not np.isfinite(greatest[0]):
            return np.inf
        return float(greatest[0] / max(*greatest[1:], 1e-300))


def step_limit(scheme: ExplicitScheme, dt: float) -> StepLimit | None:
    """None if the equation has no Jacobian."""
    equation = scheme.equation
    return StepLimit(scheme, equation, dt) if isinstance(equation, DifferentiableEquation) else None


def _rounded_down(step: float) -> str:
    digit = 10.0 ** np.floor(np.log10(step) - 1)
    return f"{np.floor(step / digit + 1e-9) * digit:.2g}"
