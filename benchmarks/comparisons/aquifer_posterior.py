"""The aquifer of `random_field.py` as a plain loop, and its exact posterior from that alone."""

import numpy as np
import scipy.optimize
import scipy.sparse
from random_field import END, NOISE, TIMES, WELLS, aquifer
from scipy.spatial import cKDTree

from comparisons.plate_loops import SCHEMES, SOLVERS, Recipe
from comparisons.plate_posterior import Moments

# The points of the rule of degree 2 on a triangle, by their barycentric coordinates.
_POINTS = (1 + 3 * np.eye(3)) / 6


class Loop:
    """Takes the field's weights, and gives the readings as one vector.

    It shares only the mesh and the field's modes with the product's model.
    """

    def __init__(self, field: tuple, cells: int, recipe: Recipe):
        model, self.recipe = aquifer(*field, cells), recipe
        (symbol,), V = model._definition.symbols.fields.values(), model.u.function_space
        self.modes, self.corners = symbol.modes, V.dofmap.list
        self.x = x = V.tabulate_dof_coordinates()[:, :2]
        p = x[self.corners]
        edges = np.roll(p, -2, 1) - np.roll(p, -1, 1)
        area = abs(np.linalg.det(edges[:, :2]))[:, None, None] / 2
        stiff, mass = edges @ edges.swapaxes(1, 2) / (4 * area), (1 + np.eye(3)) * area / 12

        # Two sparse maps take the cells' conductivities to the matrix's entries and to the load.
        is_free = (x[:, 0] > 1e-9) & (x[:, 0] < 1 - 1e-9)
        number, size = np.cumsum(is_free) - 1, is_free.sum()
        cell, i, j = np.broadcast_arrays(
            np.arange(len(p))[:, None, None], self.corners[:, :, None], self.corners[:, None]
        )
        inner, driven = is_free[i] & is_free[j], is_free[i] & (x[j, 0] < 1e-9)
        rows, columns = number[i[inner]], number[j[inner]]
        self.M = scipy.sparse.csr_matrix((mass[inner], (rows, columns)))
        places = np.unique(rows * size + columns, return_inverse=True)[1]
        self.to_entries = scipy.sparse.csr_matrix(
            (stiff[inner], (places, cell[inner])), (self.M.nnz, len(p))
        )
        self.to_load = scipy.sparse.csr_matrix(
            (-stiff[driven], (number[i[driven]], cell[driven])), (size, len(p))
        )
        H = _wells(p, self.corners, len(x))
        self.H, self.of_sides = H[:, is_free], H @ (x[:, 0] < 1e-9)
        self.W, self.factorise = self.M.copy(), SOLVERS[recipe.solver](self.M)

    def __call__(self, weights, steps=None):
        steps, (scheme, multiple) = steps or self.recipe.steps, SCHEMES[self.recipe.scheme]
        conductivity = np.exp((self.modes @ weights)[self.corners] @ _POINTS) @ np.full(3, 1 / 3)
        self.W.data = multiple * steps / END * self.M.data + self.to_entries @ conductivity
        M, load = self.M * (steps / END), self.to_load @ conductivity
        states = scheme(self.factorise(self.W), M, load, END / steps, steps, lambda _: 1.0)
        return np.concatenate(
            [self.H @ u + self.of_sides for n, u in enumerate(states, 1) if n * TIMES % steps == 0]
        )


def _wells(p, corners, nodes):
    H = scipy.sparse.lil_matrix((len(WELLS), nodes))
    for row, near in enumerate(cKDTree(p.mean(axis=1)).query(WELLS, 6)[1]):
        systems = np.concatenate([p[near].swapaxes(1, 2), np.ones((len(near), 1, 3))], axis=1)
        shares = np.linalg.inv(systems) @ [*WELLS[row], 1]
        inside = shares.min(axis=1).argmax()
        H[row, corners[near[inside]]] = shares[inside]
    return H.tocsr()


class Fit:
    """The mode and the Gauss-Newton covariance."""

    def __init__(self, model, data, start):
        found = scipy.optimize.least_squares(
            lambda z: np.r_[(model(z) - data) / NOISE, z], start, ftol=1e-5
        )
        self.mode, self.covariance = found.x, np.linalg.inv(found.jac.T @ found.jac)
        self.std = np.sqrt(self.covariance.diagonal())
        self.gain = self.covariance @ found.jac[: len(data)].T / NOISE

    def shift(self, readings):
        """How far this change of the readings moves a mean at most, in standard deviations."""
        return float(np.max(abs(self.gain @ readings) / self.std))


def chain(model, data, fit: Fit, length, stretch=0.45):
    """By Metropolis steps that leave the fit's Gaussian invariant (Pinski et al. 2015)."""
    random, root = np.random.default_rng(1), np.linalg.cholesky(fit.covariance)

    def excess(white):
        z = fit.mode + root @ white
        return (np.sum(((model(z) - data) / NOISE) ** 2) + z @ z - white @ white) / 2

    now, found = np.zeros(len(root)), []
    value = excess(now)
    for _ in range(length):
        tried = (1 - stretch**2) ** 0.5 * now + stretch * random.standard_normal(len(now))
        if (other := excess(tried)) - value < random.exponential():
            now, value = tried, other
        found.append(now)
    return fit.mode + np.array(found[length // 20 :]) @ root.T


def errors(found: Moments, exact: Moments):
    """As root mean squares: of the means in exact standard deviations, and of the spreads."""
    return {
        "mean error": float(np.sqrt(np.mean(((found.mean - exact.mean) / exact.std) ** 2))),
        "spread error": float(np.sqrt(np.mean((found.std / exact.std - 1) ** 2))),
    }
