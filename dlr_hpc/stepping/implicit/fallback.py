"""The particles that a kept basis cannot solve. They are solved whole, one at a time."""

from typing import NamedTuple

import numpy as np

from dlr_hpc.draws import generator
from dlr_hpc.errors import SolveFailed
from dlr_hpc.linalg import tall
from dlr_hpc.linalg.basis import Basis
from dlr_hpc.linalg.small import NotFinite
from dlr_hpc.stepping.implicit.full_order import Alone
from dlr_hpc.stepping.implicit.linear_part import LinearPart
from dlr_hpc.stepping.implicit.preconditioner import Preconditioner
from dlr_hpc.stepping.implicit.step import SOLVER_SHARE, Step
from dlr_hpc.stepping.implicit.tolerance import Accuracy


class Solution(NamedTuple):
    """Of a step, in coordinates: the first stage and the last, (k, P), and the `Curve`'s bends."""

    first: np.ndarray
    end: np.ndarray
    bends: np.ndarray
    accuracy: Accuracy


class Fallback:
    """The basis gains their solutions, so they need no array of their own. All is collective.

    Attributes:
        particles: those that are solved whole in the step at hand.
    """

    def __init__(self, linear: LinearPart, basis: Basis, seed: int) -> None:
        self._linear, self._basis, self._seed = linear, basis, seed
        self.clear()

    def clear(self) -> None:
        """Before a new step."""
        self.particles: list[int] = []
        self._solved: dict[int, Solution] = {}
        self._step: Step | None = None

    def add(self, particle: int | None, theta: np.ndarray) -> bool:
        """Take one that has failed, or any if it is not known which. False if that is no news.

        Each failure costs the others another attempt, so its neighbours double the number.
        """
        if particle in self.particles or len(self.particles) == len(theta):
            return False
        if particle is None:
            order = np.argsort(-_distances(theta, np.median(theta, axis=0)), kind="stable")
        else:
            order = np.r_[particle, np.argsort(_distances(theta, theta[particle]), kind="stable")]
        new = [p for p in dict.fromkeys(order.tolist()) if p not in self.particles]
        self.particles += new[: max(len(self.particles), 1)]
        return True

    def stand_ins(self, theta: np.ndarray) -> np.ndarray:
        """For each particle its own number, or else that of a central one which is not taken."""
        distances = _distances(theta, np.median(theta, axis=0))
        distances[self.particles] = np.inf
        return np.where(distances < np.inf, np.arange(len(theta)), distances.argmin())

    def solve(self, step: Step, theta: np.ndarray, S0: np.ndarray) -> None:
        """From the coordinates S0 of all particles. A failure here is the particle's own."""
        if step is not self._step:
            self._step, self._solved = step, {}
        for p in (p for p in self.particles if p not in self._solved):
            X0 = tall.times(self._basis.matrix.local[:, : len(S0)], S0[:, [p]])
            try:
                self._solved[p] = self._from_any_guess(step, theta, p, X0)
            except SolveFailed as failure:
                raise SolveFailed(str(failure), p) from None

    def _from_any_guess(self, step: Step, theta: np.ndarray, p: int, X0: np.ndarray) -> Solution:
        try:
            return self._solution(step, theta, p, X0)
        except SolveFailed:
            if not self._linear.equation.steady:
                raise
        # It is only a guess, which a truncation or an analysis may have made worse than the user's.
        draws = generator(self._seed, "guess")
        guess = self._linear.equation.initial_state(step.t, theta[[p]], draws).whole()
        return self._solution(step, theta, p, self._linear.centred(np.array(guess)))

    def _solution(self, step: Step, theta: np.ndarray, p: int, X0: np.ndarray) -> Solution:
        linear, basis, own = self._linear, self._basis, np.array([p])
        system = Alone(linear, step, theta[own], J := Preconditioner(linear))
        try:
            stages = step.scheme.stages(system, step, X0, own, linear.timed)
            accuracy = step.scheme.accuracy(system, step, stages, own)
        except NotFinite:
            raise SolveFailed("its equations are not finite.") from None
        finally:
            J.destroy()
        states = np.hstack([stages[0].X, stages[-1].X, *step.bends(stages)])
        share = SOLVER_SHARE * step.share
        basis.extend(states, step.tolerance.allowed(own, accuracy.change, accuracy.size, share)[0])
        S = basis.coordinates(states).T[:, :, None]
        return Solution(S[0], S[1], S[2:], accuracy)

    def merged(self, others: Solution | None) -> Solution:
        """Their solutions in the places of their `stand_ins`. There may be no others."""
        if others is None:
            one, count = self._padded(self.particles[0]), len(self.particles)
            first, end, bends, *norms = (a.repeat(count, -1) for a in (*one[:3], *one.accuracy))
            others = Solution(first, end, bends, Accuracy(*norms))
        arrays = [a.copy() for a in (*others[:3], *others.accuracy)]
        for p in self.particles:
            one = self._padded(p)
            for array, own in zip(arrays, (*one[:3], *one.accuracy), strict=True):
                array[..., p] = own[..., 0]
        return Solution(arrays[0], arrays[1], arrays[2], Accuracy(*arrays[3:]))

    def _padded(self, p: int) -> Solution:
        """With zeros for the columns that the basis has gained since."""
        first, end, bends, accuracy = self._solved[p]
        more = (0, len(self._basis) - len(end)), (0, 0)
        bends = np.pad(bends, ((0, 0), *more))
        return Solution(np.pad(first, more), np.pad(end, more), bends, accuracy)


def _distances(theta: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return (abs(theta - centre) / (theta.std(axis=0) + 1e-300)).sum(axis=1)
