"""CUR approximations: a distributed matrix rebuilt from a few of its columns and rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from dlr_hpc.draws import generator
from dlr_hpc.linalg import small
from dlr_hpc.linalg.deim import Selection, select_columns, select_rows
from dlr_hpc.linalg.factors import Factors, scale_rows, side_by_side
from dlr_hpc.linalg.gram import combine
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.qr import TSQR
from dlr_hpc.parallel import total

# Singular values of sampled entries below this share of the entries' size are rounding.
_NOISE_FLOOR = 1e-13
# Over its size, so that a variable whose columns are all alike does not drown the others.
_LEAST_UNIT = 1e-7


@dataclass(frozen=True)
class Entries:
    """A matrix with `width` columns that is evaluated on demand. Both functions are collective.

    Attributes:
        columns: local rows of the given columns, which a call of `rows` must leave alone.
        rows: all columns of the given local rows.
        guide: a basis (width, any), leading directions first, along which the columns vary.
    """

    width: int
    columns: Callable[[np.ndarray], np.ndarray]
    rows: Callable[[np.ndarray], np.ndarray]
    guide: Callable[[], np.ndarray]


def leading_directions(groups: Sequence[np.ndarray]) -> np.ndarray:
    """An orthonormal basis, (P, any), for groups of columns that each count alike."""
    scaled = [group / (np.linalg.norm(group) or 1.0) for group in groups]
    _, sigma, right = small.svd(side_by_side(scaled).T)
    return right[:, sigma > 1e-9]


def guide(Y: Sequence[np.ndarray], theta: np.ndarray) -> np.ndarray:
    """``orth[1, Y, θ]``, given each variable's coefficients, (P, any)."""
    varying = leading_directions([*Y, *(theta - small.column_mean(theta)).T[:, :, None]])
    return side_by_side([np.full((len(theta), 1), len(theta) ** -0.5), varying])


def _pseudoinverse(core: np.ndarray, size: float) -> np.ndarray:
    """Without the directions that are rounding, in entries of this `size`."""
    left, sigma, right = small.svd(core)
    rank = np.count_nonzero(sigma > _NOISE_FLOOR * size)
    return (right[:, :rank] / sigma[:rank]) @ left[:, :rank].T


def _inverse_of_centred(core: np.ndarray, size: float) -> np.ndarray:
    """`_pseudoinverse` of columns that sum to zero; by a QR, if no other direction is rounding."""
    rows, count = core.shape
    if 1 < count <= rows + 1:
        r = small.qr_in_place(q := np.array(core[:, 1:], order="F"))
        root, failed = lapack.dtrtri(r)
        if not failed and np.vdot(root, root) ** 0.5 * _NOISE_FLOOR * size < 1:
            inverse = np.zeros((rows, count)).T
            inverse[1:] = root.dot(q.T)
            small.centre(inverse)
            return inverse
    return _pseudoinverse(core, size)


class PaperCUR:
    """The paper's equation (23): R columns, R rows, then R more columns. It checks nothing."""

    error = np.nan

    def __init__(self, layout: Layout) -> None:
        """Collective."""
        self._layout = layout
        self._tsqr = TSQR(layout.comm, layout.local_size)

    def __call__(self, matrix: Entries, rank: int) -> list[Factors]:
        """Factors of each variable's rows. Collective."""
        layout = self._layout
        first = select_columns(matrix.guide()[:, :rank])
        C = np.array(matrix.columns(first), order="F")

        # One set of rows serves all variables, so bring these to one size.
        sizes = total(layout.comm, np.array([np.sum(C[rows] ** 2) for rows in layout.blocks]))
        scale = np.empty((len(C), 1))
        for rows, size in zip(layout.blocks, sizes, strict=True):
            scale[rows] = 1 / np.sqrt(size or 1.0)
        chosen = select_rows(layout.comm, _leading(self._tsqr, C * scale), layout.keys)
        R = chosen.gather(layout.comm, matrix.rows(chosen.rows) * scale[chosen.rows])

        second = select_columns(small.svd(R)[2], excluded=first)
        if len(second):
            C = side_by_side([C, matrix.columns(second)])
        core = R[:, np.r_[first, second]]
        weights = _pseudoinverse(core, float(np.linalg.norm(core))) @ R
        return [Factors(C[rows], weights.T) for rows in layout.blocks]

    def state(self) -> dict[str, np.ndarray]:
        return {}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """It remembers nothing between calls."""


def _leading(tsqr: TSQR, columns: np.ndarray) -> np.ndarray:
    """The left singular vectors that stand above rounding. Collective."""
    q, r = tsqr(columns)
    left, sigma = small.left_singular(r)
    return (left[:, sigma > _NOISE_FLOOR * sigma[:1]].T @ q.T).T


class AdaptiveCUR:
    """A CUR for a slowly changing matrix, sized by a tolerance, each variable by itself.

    With `jointly`, the variables share their rows and weights, which halves the rows of two that
    vary alike. Each must still meet the tolerance.

    Every few calls it also evaluates some columns that the approximation does not use. Their error,
    relative to how much the columns differ and averaged over the last checks, is `error`. While it
    is within the tolerance the rows and columns stay; if not they are chosen anew, and if that is
    not enough there are more.
    """

    _PROBES = 4
    _CALLS_PER_CHECK = 4
    _FEWEST = 6
    _EXTRA_ROWS = 0.5
    _MEMORY = 0.5
    # A new choice must beat the tolerance by this much, so that it lasts.
    _HEADROOM = 2.0
    # Calls after which the sample is tried one column smaller.
    _PATIENCE = 200

    def __init__(
        self, layout: Layout, tolerance: float, seed: int, most: int = 126, jointly: bool = False
    ) -> None:
        """Collective."""
        self._layout, self.tolerance, self._seed, self._most = layout, tolerance, seed, most
        self._jointly = jointly
        self._groups = (slice(0, layout.local_size),) if jointly else layout.blocks
        self._tsqr = [TSQR(layout.comm, rows.stop - rows.start) for rows in self._groups]
        self._set_units(np.ones(len(layout.blocks)))
        self._order = np.zeros(0, dtype=np.intp)
        self.forget()

    def forget(self) -> None:
        """The next matrix is another one, and may have another width."""
        self.error, self._calls = 0.0, 0
        self.columns = np.zeros(0, dtype=np.intp)
        self.rows: list[Selection] = []

    def __call__(self, matrix: Entries, rank: int = 0) -> list[Factors]:
        """Factors of each variable's rows. Collective."""
        self._calls += 1
        most = min(self._most, matrix.width)
        count, renew = len(self.columns), not self.rows
        if renew:
            count = min(max(self._FEWEST, matrix.guide().shape[1]), most)
        elif self._calls % self._PATIENCE == 0 and self.error < self.tolerance / self._HEADROOM:
            count, renew = min(max(self._FEWEST, count - 1), most), True

        # The first calls are all checked: the matrix changes fastest while the rank grows.
        if not renew and self._calls % self._CALLS_PER_CHECK and self._calls > self._PATIENCE:
            return self.unchecked(matrix)
        # A sample that has lasted is seldom short of much, and sheds a surplus only slowly.
        more = 2 if self._calls > self._PATIENCE else most
        while True:
            if renew:
                self.columns = self._choose_columns(matrix, count)
            factors, error = self._fit(matrix, self._probes(matrix.width), renew)
            memory = 0.0 if renew else self._MEMORY
            self.error = (memory * self.error**2 + (1 - memory) * error**2) ** 0.5
            if self.error * (self._HEADROOM if renew else 1) <= self.tolerance:
                return factors
            if renew:
                if count == most:
                    return factors
                count, more = min(count + min(more, max(2, count // 4)), most), 2 * more
            renew = True

    def unchecked(self, matrix: Entries) -> list[Factors]:
        """As a call, but from the rows and columns of the last one. Collective."""
        return self._fit(matrix, self.columns[:0], renew=False)[0]

    def _choose_columns(self, matrix: Entries, count: int) -> np.ndarray:
        basis = matrix.guide()[:, :count]
        chosen = select_columns(basis, extra=count - basis.shape[1])
        if len(chosen) < count:
            chosen = np.r_[chosen, np.setdiff1d(np.arange(matrix.width), chosen)][:count]
        return chosen

    def _probes(self, width: int) -> np.ndarray:
        """The next unsampled columns of a shuffled order, so that all have their turn."""
        if len(self._order) != width:
            self._order = generator(self._seed, "probes").permutation(width)
        start, used = self._calls, set(self.columns.tolist())
        turn = self._order.take(
            range(start, start + min(width, len(used) + self._PROBES)), mode="wrap"
        )
        return np.array([p for p in turn.tolist() if p not in used][: self._PROBES], dtype=np.intp)

    def _fit(self, matrix: Entries, probes: np.ndarray, renew: bool) -> tuple[list[Factors], float]:
        layout, count = self._layout, len(self.columns)
        C = matrix.columns(np.concatenate([self.columns, probes]))
        if count == matrix.width:
            self.rows = [Selection.of_keys(layout.keys[:0], layout.keys)] * len(self._groups)
            return [Factors(C[rows], np.eye(count)[:, self.columns]) for rows in layout.blocks], 0.0
        if renew:
            self._choose_rows(C[:, :count])

        pairs = list(zip(layout.blocks, self._weights(matrix), strict=True))
        factors = [Factors(C[rows, :count], weights.T) for rows, weights in pairs]
        if not len(probes):
            return factors, np.nan
        sums = np.array([_misfit(C[rows], weights[:, probes]) for rows, weights in pairs])
        misfit, spread, size = np.sqrt(total(layout.comm, sums)).T
        small.require_finite(misfit)
        return factors, float((misfit / (spread + 1e4 * _NOISE_FLOOR * size + 1e-300)).max())

    def _choose_rows(self, C: np.ndarray) -> None:
        layout, self.rows = self._layout, []
        if self._jointly:
            # In these units each variable's error counts as it does in `error`.
            squares = [
                (np.var(C[rows], axis=1).sum(), np.sum(C[rows] ** 2)) for rows in layout.blocks
            ]
            spread, size = np.sqrt(total(layout.comm, np.array(squares))).T
            self._set_units(np.where(size > 0, spread + _LEAST_UNIT * size, 1.0))
            C = C * self._scale[:, None]
        for tsqr, rows in zip(self._tsqr, self._groups, strict=True):
            basis = _leading(tsqr, C[rows])
            extra = int(self._EXTRA_ROWS * basis.shape[1])
            self.rows.append(select_rows(layout.comm, basis, layout.keys[rows], extra))

    def _set_units(self, units: np.ndarray) -> None:
        counts = [rows.stop - rows.start for rows in self._layout.blocks]
        self._units, self._scale = units, np.repeat(1 / units, counts if self._jointly else 0)

    def _weights(self, matrix: Entries) -> list[np.ndarray]:
        """Each variable's, (sampled columns, all columns)."""
        pairs, found = zip(self._groups, self.rows, strict=True), []
        wanted = np.concatenate([rows.start + own.rows for rows, own in pairs])
        sampled = matrix.rows(wanted)
        if self._jointly:
            scale_rows(sampled, self._scale[wanted])
        for own in self.rows:
            R, sampled = sampled[: len(own.rows)], sampled[len(own.rows) :]
            found.append(self._interpolate(own.gather(self._layout.comm, R)))
        return found * len(self._units) if self._jointly else found

    def _interpolate(self, R: np.ndarray) -> np.ndarray:
        """Weights of the sampled columns, for every column. They sum to one. Overwrites R.

        What the columns share then passes exactly, however far it exceeds their differences.
        """
        core = R[:, self.columns]
        size, centre = np.vdot(core, core) ** 0.5, small.centre(core.T)
        inverse = _inverse_of_centred(core, size)
        R -= centre[:, None]
        weights = combine(np.asfortranarray(R.T), inverse.T).T
        weights += 1 / len(weights) - small.column_mean(weights)
        return weights

    def state(self) -> dict[str, np.ndarray]:
        """What `restore` needs; the same on every process."""
        rows = {f"rows_{v}": own.keys for v, own in enumerate(self.rows)}
        return {
            "columns": self.columns,
            "calls": np.array(self._calls),
            "error": np.array(self.error),
            **rows,
            **({"units": self._units} if self._jointly else {}),
        }

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        self.columns, self._calls = state["columns"], int(state["calls"])
        self.error = float(state["error"])
        self.rows = [
            Selection.of_keys(state[f"rows_{v}"], self._layout.keys[rows])
            for v, rows in enumerate(self._groups)
            if f"rows_{v}" in state
        ]
        if "units" in state:
            self._set_units(np.array(state["units"]))
        elif self._jointly:  # Those rows were chosen for each variable by itself.
            self.rows = []


def _misfit(C: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """Local squares, for a mean probe: its error, its distance from the centre, its size."""
    count, probes = weights.shape
    combine = np.zeros((2 * probes + 1, count + probes))
    combine[:probes, :count] = weights.T
    combine[probes:, :count] = 1 / count
    combine[:probes, count:] = combine[probes:-1, count:] = -np.eye(probes)
    vectors = combine @ C.T
    errors, distances, centre = vectors[:probes].ravel(), vectors[probes:-1].ravel(), vectors[-1]
    return errors @ errors / probes, distances @ distances / probes, centre @ centre
