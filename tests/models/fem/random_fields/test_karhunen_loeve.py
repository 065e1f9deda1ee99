import numpy as np
import pytest
from mesh_samples import by_key, mesh_from_arrays, mixed_unknowns, scalar_unknowns, unit_mesh
from scipy.optimize import brentq
from scipy.spatial.distance import cdist

from dlr_hpc.errors import InputError
from dlr_hpc.models.fem.mesh.mesh_files import read_mesh
from dlr_hpc.models.fem.mesh.refinement import refine_uniformly
from dlr_hpc.models.fem.random_fields.karhunen_loeve import (
    exponential_kernel,
    gaussian_kernel,
    karhunen_loeve,
    random_field,
)
from dlr_hpc.resources import shipped
from dlr_hpc.stack import MPI

pytestmark = pytest.mark.mpi
PAPER = {"kernel": exponential_kernel(2.0), "count": 6, "nugget": 0.1, "positive_at": (1.5, 0)}


@pytest.fixture(scope="module")
def annulus():
    return read_mesh(shipped("meshes/quarter_annulus.geo"), size=0.05)


@pytest.fixture(scope="module")
def square():
    return scalar_unknowns(unit_mesh(MPI.COMM_WORLD, "triangle"))


def table(unknowns, modes):
    return by_key(unknowns, unknowns.coordinates[:, :2]), by_key(unknowns, modes)


def test_fisher_kpp_modes_against_dense_numpy(annulus):
    unknowns = scalar_unknowns(annulus.mesh)
    values, modes = karhunen_loeve(unknowns, **PAPER)
    x, modes = table(unknowns, modes)
    exact, vectors = np.linalg.eigh(np.exp(-cdist(x, x) / 2) + 0.1 * np.eye(len(x)))
    exact, vectors = exact[:-7:-1], vectors[:, :-7:-1]
    vectors *= np.sign(vectors[cdist(x, [[1.5, 0]]).argmin()])
    assert values == pytest.approx(exact, rel=1e-11)
    assert modes == pytest.approx(vectors * np.sqrt(exact), abs=1e-9)
    # The eigenvalues of a serial NumPy prototype on 535 nodes; they grow with the nodes.
    assert values * 535 / len(x) == pytest.approx([384.7, 65.05, 20.82, 9.42, 8.53, 5.18], rel=0.01)


def test_a_fine_mesh_has_modes_of_the_same_size(annulus):
    coarse = scalar_unknowns(annulus.mesh)
    fine = scalar_unknowns(refine_uniformly(annulus).mesh, 2)
    x, expected = table(coarse, karhunen_loeve(coarse, **PAPER)[1])

    y, modes = table(fine, karhunen_loeve(fine, **PAPER)[1])
    common = cdist(x, y).argmin(axis=1)
    assert modes[common, :3] == pytest.approx(expected[:, :3], abs=0.015)
    assert np.abs(modes).max(axis=0) == pytest.approx(np.abs(expected).max(axis=0), rel=0.1)

    modes = by_key(fine, karhunen_loeve(fine, sample=x, **PAPER)[1])
    assert modes[common] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("cell", "n", "count"),
    [("quadrilateral", 4, 2), ("quadrilateral", 16, 7), ("hexahedron", 6, 3), ("triangle", 50, 9)],
)
def test_equal_eigenvalues_give_the_same_modes_on_any_partition(comm, cell, n, count):
    def modes(among, jitter):
        unknowns = scalar_unknowns(unit_mesh(among, cell, n))
        smooth = gaussian_kernel(0.4)

        def kernel(x, y):
            return smooth(x, y) * (1 + jitter * np.outer(x[:, 0], y[:, 0]))

        both = (
            karhunen_loeve(unknowns, kernel, count)[1],
            random_field(unknowns, kernel, count).modes,
        )
        return by_key(unknowns, np.hstack(both))

    assert modes(comm, 0) == pytest.approx(modes(MPI.COMM_SELF, 1e-14), abs=1e-8)


def test_no_copy_of_an_eigenvalue_is_missed(comm):
    unknowns = scalar_unknowns(unit_mesh(comm, "hexahedron", 6))
    x = by_key(unknowns, unknowns.coordinates)
    exact = np.linalg.eigvalsh(np.exp(-cdist(x, x, "sqeuclidean") / 0.5))[::-1]
    assert karhunen_loeve(unknowns, gaussian_kernel(0.5), 17)[0] == pytest.approx(exact[:17])


def exponential_spectrum(length, count):
    """The eigenvalues of exp(-r / length) on the unit interval, in closed form."""

    def condition(w):
        return ((length * w) ** 2 - 1) * np.sin(w) - 2 * length * w * np.cos(w)

    roots = [brentq(condition, k * np.pi + 1e-9, (k + 1) * np.pi) for k in range(count)]
    return 2 * length / (1 + (length * np.array(roots)) ** 2)


@pytest.mark.parametrize(("cells", "degree"), [(300, 1), (3000, 2)])
def test_a_graded_mesh_has_the_continuous_fields_variance(comm, cells, degree):
    grid = unit_mesh(comm, "interval", cells)
    grid.geometry.x[:] **= 4
    unknowns = scalar_unknowns(grid, degree)
    field = random_field(unknowns, exponential_kernel(0.3, std=2), 8)
    assert field.share == pytest.approx(exponential_spectrum(0.3, 8).sum(), abs=1e-3)
    x, variance = table(unknowns, (field.modes**2).sum(axis=1))
    order = np.argsort(x[:, 0])
    x, variance = x[order, 0], variance[order]
    assert variance == pytest.approx(np.interp(1 - x, x, variance), rel=0.01)
    assert np.diff(x) @ variance[1:] == pytest.approx(4 * field.share, rel=0.01)


def test_the_share_of_a_field_that_is_finer_than_the_sample(comm):
    unknowns = scalar_unknowns(unit_mesh(comm, "interval", 20_000))
    share = random_field(unknowns, exponential_kernel(1e-4), 3).share
    assert 0 < share <= exponential_spectrum(1e-4, 3).sum()


def test_one_variable_of_several_and_modes_beyond_rounding(comm):
    unknowns = mixed_unknowns(unit_mesh(comm, "interval", 200))
    field = random_field(unknowns, gaussian_kernel(1.0, std=3), 30, variable="b")
    variance = (field.modes**2).sum(axis=1)
    a, b, p = unknowns.layout.blocks
    assert variance[b] == pytest.approx(9)
    assert not variance[a].any() and not variance[p].any()
    assert field.share == pytest.approx(1)


def test_processes_without_nodes(comm):
    x = [[0, 0], [1, 0], [0, 1]]
    unknowns = scalar_unknowns(mesh_from_arrays(comm, "triangle", [[0, 1, 2]], x))
    x, modes = table(unknowns, random_field(unknowns, exponential_kernel(1.0), 3).modes)
    assert modes @ modes.T == pytest.approx(np.exp(-cdist(x, x)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "1 to 1000 modes"),
        ({"count": 17}, "16 points"),
        ({"kernel": lambda x, y: x @ y.T + 1, "nugget": 0.1}, "only 3 positive"),
        ({"kernel": lambda x, y: np.ones(len(x))}, "a kernel must"),
        ({"sample": np.zeros((9000, 2))}, "at most 5000"),
        ({"positive_at": (1.0,)}, "2 finite"),
    ],
)
def test_bad_requests(square, options, message):
    with pytest.raises(InputError, match=message):
        karhunen_loeve(square, **{"kernel": gaussian_kernel(1.0), "count": 5, **options})
