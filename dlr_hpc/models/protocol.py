"""What the filter asks of a model.

A step is ``X⁺ = X + dt W⁻¹ r(t, X, θ)``. X has a row for each unknown, split over processes, and
a column for each particle. θ is (P, n), in the user's units, and the same on every process.
Arrays with a row for each unknown hold local rows only. Every method is collective unless it says
otherwise, and a result need stay valid only until the method's next call.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Protocol

import numpy as np
from scipy.linalg.blas import daxpy

from dlr_hpc.errors import InputError
from dlr_hpc.io.results.pictures import Picture
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.lazy import LazyFactors
from dlr_hpc.settings import NoiseSettings, SensorSettings, TimeSettings
from dlr_hpc.stack import MPI


@dataclass(frozen=True)
class Modes:
    """A low-rank state ``X = V Zᵀ``, with ``V = [m, U]`` and ``Z = [1, Y]``.

    U is block diagonal: ``columns[v]`` lists the columns of V that are not zero on variable v,
    starting with the mean's.
    """

    V: np.ndarray
    Z: np.ndarray
    columns: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Scene:
    """What a model is asked to draw.

    Attributes:
        states: vectors of local rows: "mean", "std" and in a twin experiment "true".
    """

    t: float
    states: Mapping[str, np.ndarray]
    theta: np.ndarray
    true_theta: np.ndarray | None
    sensors: Sequence[SensorSettings]


class Term(ABC):
    """A summand of the residual r."""

    @abstractmethod
    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The term for the particles in X, (local rows, len(theta)), in any memory order."""

    def add_to(self, residual: np.ndarray, t: float, X: np.ndarray, theta: np.ndarray) -> None:
        residual += self.evaluate(t, X, theta)

    def forcing(self, t: float, theta: np.ndarray) -> np.ndarray | None:
        """The factors g(θ) of summands ``g(θ) b(t)``, (P, any), if there are any. Local."""
        return None


class FactoredTerm(Term):
    """A term that maps a low-rank state to thin factors exactly."""

    @abstractmethod
    def factors(self, t: float, state: Modes, theta: np.ndarray) -> Sequence[Factors | LazyFactors]:
        """Pairs (L, G), with the term equal to the sum of the ``L Gᵀ``."""

    def width(self, state: Modes) -> int:
        """The columns of L, if they grow faster than the rank. Local."""
        return 0


class SampledTerm(Term):
    """A term that the filter rebuilds from a few particles and a few rows (CUR)."""

    @abstractmethod
    def rows(self, t: float, state: Modes, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The term on some local `rows` for all particles, (len(rows), P).

        Each process names its own rows, possibly none. This must cost only their stencil, and
        leave the last result of `evaluate` as it is.
        """


class Metric:
    """The matrix W of a step; here the identity. Each ensemble has its own.

    Attributes:
        for_one_run: set before `adapt` or `restore` if W will serve a single particle.
    """

    for_one_run = False

    @property
    def is_identity(self) -> bool:
        return type(self).apply is Metric.apply

    def adapt(self, theta: np.ndarray) -> None:
        """Suit W to these particles: called before the first step and whenever θ has moved.

        Raises:
            RunError: no W makes the step stable. The message suggests what would.
        """

    def solve(self, columns: np.ndarray) -> np.ndarray:
        """``W⁻¹ columns``. W does not couple variables. May overwrite `columns`."""
        return columns

    def apply(self, columns: np.ndarray) -> np.ndarray:
        """``W columns``."""
        return columns

    def gram(self, columns: np.ndarray, rows: slice) -> np.ndarray:
        """This process's share of ``columnsᵀ W columns``, which are zero outside `rows`."""
        return columns[rows].T @ self.apply(columns)[rows]

    def state(self) -> dict[str, np.ndarray]:
        """What `restore` needs to rebuild W exactly; the same on every process. Local."""
        return {}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Undo `state`, on a new metric and on any number of processes."""


class Sensors(ABC):
    """The observation operator.

    Attributes:
        comm: the processes over which the readings are split by rows. It is COMM_SELF if every
            process holds them all, as it should for a few sensors.
        keys: a number for each local reading that does not depend on the partition.
        entries: for each local reading, the index of the `SensorSettings` that it comes from.
    """

    comm: MPI.Comm
    keys: np.ndarray
    entries: np.ndarray

    @abstractmethod
    def names(self) -> list[str]:
        """The local readings' names, as in the header of an observation file. Local."""

    @abstractmethod
    def read(self, state: Factors, theta: np.ndarray) -> Factors:
        """The readings of every particle. Linear sensors keep the state's right factor."""


class Normals(Protocol):
    def standard_normal(self, size: tuple[int, int]) -> np.ndarray:
        """Draws with a row for each particle, the same on every process."""


class Model(ABC):
    """A model that the filter can run.

    Attributes:
        layout: the rows of the state.
        parameters: the names of the columns of θ.
        terms: the summands of r. At most one is a `SampledTerm`.
        memory_order: the order in which `advance` works fastest on X.
        solves: whether it has a semi-implicit scheme.
        configured: what `configure` was last given.
    """

    layout: Layout
    parameters: Sequence[str]
    terms: Sequence[Term]
    memory_order: Literal["C", "F"] = "F"
    solves = False
    configured: TimeSettings | None = None

    def defaults(self) -> Mapping[str, Any]:
        """Settings for whatever the case leaves open, nested as in a case file."""
        return {}

    def configure(self, time: TimeSettings) -> None:  # noqa: B027
        """Learn the step and the scheme, once they are settled and before any other work.

        Raises:
            InputError: the model cannot step so. The message suggests what would work.
        """

    @abstractmethod
    def initial_state(self, theta: np.ndarray, rng: Normals) -> Factors:
        """The particles' start, in thin factors."""

    @abstractmethod
    def sensors(self, settings: Sequence[SensorSettings]) -> Sensors:
        """The observation operator. Raises InputError for a sensor that cannot be placed."""

    def metric(self) -> Metric:
        """A new W for an ensemble."""
        return Metric()

    def noise_modes(self, settings: NoiseSettings) -> np.ndarray:
        """N in the model noise ``N dB``, (local rows, modes), for a Brownian motion B."""
        raise InputError("this model has no model noise. Remove the table.", "model.noise")

    def before_step(  # noqa: B027
        self, t: float, dt: float, state: Factors, theta: np.ndarray, metric: Metric
    ) -> None:
        """Learn of a step before its terms are used. `dt` is at most the configured step."""

    def slope(
        self, t: float, dt: float, X: np.ndarray, theta: np.ndarray, metric: Metric
    ) -> np.ndarray:
        """``W⁻¹ r`` for dense particles."""
        self.before_step(t, dt, Factors(X), theta, metric)
        residual = self.terms[0].evaluate(t, X, theta)
        for term in self.terms[1:]:
            term.add_to(residual, t, X, theta)
        return metric.solve(residual)

    def advance(
        self, t: float, dt: float, X: np.ndarray, theta: np.ndarray, metric: Metric
    ) -> None:
        """An Euler step of dense particles, in place."""
        change = self.slope(t, dt, X, theta, metric)
        if 0 < X.size < 2**31 and X.flags.c_contiguous and change.flags.c_contiguous:
            daxpy(change.ravel(), X.ravel(), a=dt)  # one pass over the ensemble, and not two
        else:
            change *= dt
            X += change

    def function(self, local_vector: np.ndarray, name: str) -> Any:
        """A vector of local rows in the form that the model's users work with."""
        return local_vector

    def write_fields(self, directory: Path, fields: Mapping[str, np.ndarray]) -> None:  # noqa: B027
        """Write named vectors of local rows for ParaView, if the model has a geometry."""

    def fingerprint(self) -> str:
        """Changes with input that the case does not name, so that a resume refuses it. Local."""
        return ""

    def pictures(self, scene: Scene) -> list[Picture]:
        """Samples of the fields for the report, whose size does not grow with the model's."""
        return []

    def probes(self) -> Sequence[SensorSettings]:
        """A few readings to record at each analysis, which the filter never sees. Local."""
        return ()

    def warnings(self) -> list[str]:
        """What may make the model other than the user meant. Local."""
        return []

    def describe(self) -> list[str]:
        """Lines for `dlr-hpc check`, such as the path that each term takes. Local."""
        return []
