"""Numerical tests of a step's stability. They start from noise that no partition changes."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from dlr_hpc.draws import normal_by_key
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.models.protocol import Metric
from dlr_hpc.parallel import total

Operator = Callable[[np.ndarray], np.ndarray]

_STEPS = 60


def largest_eigenvalue(layout: Layout, stiff: Operator, metric: Metric, mass: np.ndarray) -> float:
    """Of W⁻¹A for a symmetric A, by a fixed number of Lanczos steps. Collective."""

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return layout.comm.allreduce(float(np.vdot(a, b)))

    # `image` is W times the Lanczos vector.
    image = (normal_by_key(layout.keys, 0, "stability") * np.sqrt(mass))[:, None]
    previous = np.zeros_like(image)
    diagonal: list[float] = []
    norms: list[float] = []
    for _ in range(min(_STEPS, layout.size)):
        vector = metric.solve(image.copy())
        norm = np.sqrt(max(dot(vector, image), 0.0))
        if diagonal and norm <= 1e-10 * max(diagonal):
            break
        vector, image = vector / norm, image / norm
        product = stiff(vector)
        diagonal.append(dot(vector, product))
        norms.append(norm)
        image, previous = product - diagonal[-1] * image - norm * previous, image
    values = scipy.linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(norms[1:]))
    return 1.005 * float(values[-1])  # Lanczos approaches it from below


def spurious_growth(
    layout: Layout, residual: Operator, metric: Metric, step: float, start: np.ndarray
) -> float:
    """The most that steps of a linear residual amplify a disturbance beyond what the PDE does.

    A flow can carry a growing disturbance out of the domain, so eigenvalues would miss it. The
    residual must not couple variables, and `start` has a column for each particle. Collective.
    """

    def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        products = [np.einsum("ij,ij->j", a[rows], b[rows]) for rows in layout.blocks]
        return total(layout.comm, np.array(products))

    sizes = [rows.stop - rows.start for rows in layout.blocks]
    X, energy = start.copy(), dots(start, metric.apply(start))
    excess, worst = np.zeros_like(energy), 0.0
    for _ in range(_STEPS):
        X /= np.repeat(np.sqrt(np.maximum(energy, 1e-200)), sizes, axis=0)
        r = residual(X)
        physical = np.maximum(2 * step * dots(X, r), 0.0)
        X += step * metric.solve(r)
        energy = dots(X, metric.apply(X))
        excess = np.maximum(excess + np.log(np.maximum(energy, 1e-200)) - physical, 0.0)
        worst = max(worst, float(excess.max()))
    return float(np.exp(min(worst / 2, 100.0)))
