import numpy as np
import pytest
from toy_models import SPLITS, layout_of, own_rows, whole

from dlr_hpc.linalg.cur import AdaptiveCUR, Entries, PaperCUR
from dlr_hpc.linalg.deim import select_rows
from dlr_hpc.stack import MPI

pytestmark = [pytest.mark.mpi, pytest.mark.parametrize("split", SPLITS)]


def textbook_deim(q):
    chosen = [abs(q[:, 0]).argmax()]
    for j in range(1, q.shape[1]):
        residual = q[:, j] - q[:, :j] @ np.linalg.solve(q[chosen, :j], q[chosen, j])
        chosen.append(abs(residual).argmax())
    return chosen


def select(comm, basis, split, extra=0):
    rows = own_rows(comm, len(basis), split)
    return select_rows(comm, basis[rows], np.arange(len(basis), dtype=np.uint64)[rows], extra)


def test_deim_is_the_papers_algorithm(comm, split):
    q = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 12)))[0]
    chosen = select(comm, q, split)
    assert chosen.keys.tolist() == textbook_deim(q)
    local = q[own_rows(comm, 200, split)]
    assert np.array_equal(chosen.gather(comm, local[chosen.rows]), q[textbook_deim(q)])


def test_near_ties_are_decided_by_key_and_not_by_rounding(comm, split):
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 6)))[0]
    twins = np.vstack([half, half]) / np.sqrt(2)
    expected = select(MPI.COMM_SELF, twins, "even", extra=6).keys
    assert expected[:6].tolist() == textbook_deim(half)
    for seed in range(5):
        rounded = twins * (1 + 1e-9 * np.random.default_rng(seed).standard_normal(twins.shape))
        assert np.array_equal(select(comm, rounded, split, extra=6).keys, expected)


def test_each_extra_row_adds_the_most_volume(comm, split):
    q = np.linalg.qr(np.random.default_rng(1).standard_normal((60, 4)))[0]
    chosen = select(comm, q, split, extra=5).keys.tolist()
    for count in range(4, 9):
        others = [row for row in range(60) if row not in chosen[:count]]
        volumes = [np.linalg.svd(q[[*chosen[:count], r]])[1].prod() for r in others]
        assert chosen[count] == others[np.argmax(volumes)]


def test_selection_stops_when_the_rows_run_out(comm, split):
    assert sorted(select(comm, np.eye(5)[:, :3] + 0.1, split, extra=9).keys) == [0, 1, 2, 3, 4]


class Counted:
    """A smooth family of columns in two variables that differ in size by 1e6."""

    def __init__(self, comm, split, matrix=None, centre=0.5):
        self.layout = layout_of(comm, (200, 100), split)
        self.parameter = np.random.default_rng(0).standard_normal(400)
        x = np.r_[np.linspace(0, 1, 200), np.linspace(0, 1, 100)][:, None]
        bumps = 1e3 + np.exp(-((x - centre - 0.03 * self.parameter) ** 2) / 0.01)
        self.matrix = (
            bumps * np.repeat([1, 1e-6], [200, 100])[:, None] if matrix is None else matrix
        )
        self.local = self.matrix[self.layout.keys.astype(int)]
        self.columns_read, self.rows_read = [], []

    def entries(self):
        def columns(index):
            self.columns_read.append(len(index))
            return self.local[:, index]

        def rows(index):
            self.rows_read.append(self.layout.comm.allreduce(len(index)))
            return self.local[index]

        guide = np.linalg.qr(np.vander(self.parameter, 6, increasing=True))[0]
        return Entries(400, columns, rows, lambda: guide)

    def errors(self, factors):
        """Of each variable, relative to how much its columns differ."""
        rebuilt = whole(self.layout, np.vstack([f.rows(slice(None)) for f in factors]))
        spread = self.matrix - self.matrix.mean(axis=1, keepdims=True)
        blocks = (slice(0, 200), slice(200, 300))
        return [
            np.linalg.norm((rebuilt - self.matrix)[b]) / np.linalg.norm(spread[b]) for b in blocks
        ]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
def test_adaptive_cur_meets_its_tolerance_from_few_entries(comm, split, tolerance):
    family = Counted(comm, split)
    cur = AdaptiveCUR(family.layout, tolerance, seed=0)
    for _ in range(30):
        factors = cur(family.entries())
    assert max(family.errors(factors)) < 3 * tolerance
    assert max(family.columns_read) < 30 and max(family.rows_read) < 100


def test_variables_that_share_their_rows_each_meet_the_tolerance(comm, split):
    families = apart, shared = Counted(comm, split), Counted(comm, split)
    for family, jointly in zip(families, (False, True), strict=True):
        cur = AdaptiveCUR(family.layout, 1e-5, seed=0, jointly=jointly)
        for _ in range(30):
            factors = cur(family.entries())
    assert max(shared.errors(factors)) < 3e-5
    assert shared.rows_read[-1] < 0.7 * apart.rows_read[-1]


@pytest.mark.parametrize("jointly", [False, True])
def test_shared_rows_go_on_from_a_state_of_either_kind(comm, split, jointly):
    family = Counted(comm, split)
    before = AdaptiveCUR(family.layout, 1e-5, seed=0, jointly=jointly)
    after = AdaptiveCUR(family.layout, 1e-5, seed=0, jointly=True)
    before(family.entries())
    after.restore(before.state())
    factors = after(family.entries())
    assert max(family.errors(factors)) < 1e-4
    if jointly:
        assert np.array_equal(factors[0].right, before(family.entries())[0].right)


def test_adaptive_cur_notices_when_its_rows_go_stale(comm, split):
    before, after = Counted(comm, split, centre=0.2), Counted(comm, split, centre=0.8)
    cur = AdaptiveCUR(before.layout, 1e-4, seed=0)
    for _ in range(10):
        cur(before.entries())
    assert max(after.errors(cur(after.entries()))) < 1e-3


def test_adaptive_cur_reports_a_matrix_that_is_not_of_low_rank(comm, split):
    noise = Counted(comm, split, np.random.default_rng(0).standard_normal((300, 400)))
    cur = AdaptiveCUR(noise.layout, 1e-4, seed=0, most=20)
    true_error = max(noise.errors(cur(noise.entries())))
    assert 0.5 * true_error < cur.error < 2 * true_error


def test_papers_cur_takes_the_papers_counts_and_is_exact_at_its_rank(comm, split):
    rng = np.random.default_rng(0)
    family = Counted(comm, split, rng.standard_normal((300, 5)) @ rng.standard_normal((5, 400)))
    factors = PaperCUR(family.layout)(family.entries(), rank=5)
    assert (family.columns_read, family.rows_read) == ([5, 5], [5])
    assert max(family.errors(factors)) < 1e-11
