"""Blood flow as a model for the filter.

In each vessel, ``A_t + (Au)_x = 0`` and ``u_t + (u²/2 + p/ρ)_x = −K u/A``.
"""

import zlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dlr_hpc.kernels import _native
from dlr_hpc.linalg.factors import Factors
from dlr_hpc.linalg.ghosts import Ghosts
from dlr_hpc.linalg.options import kernels_allowed
from dlr_hpc.models.arteries import stability
from dlr_hpc.models.arteries.grid import Grid
from dlr_hpc.models.arteries.kernel import Failure, build_kernel, explain
from dlr_hpc.models.arteries.network import Network
from dlr_hpc.models.arteries.operators import StencilOperators
from dlr_hpc.models.arteries.output import TreeOutput
from dlr_hpc.models.arteries.parameters import Parameters
from dlr_hpc.models.arteries.sensors import VesselSensors
from dlr_hpc.models.protocol import Equation, Model, Normals, Sensors
from dlr_hpc.models.terms import Modes, SampledTerm, Term
from dlr_hpc.parallel import together
from dlr_hpc.settings import SensorSettings
from dlr_hpc.stack import MPI

_FUSED_WORK = 0.95


class FiniteVolumes(SampledTerm):
    """The whole residual: fluxes, friction and the outlets' own states."""

    coupled = True

    def __init__(self, grid: Grid, parameters: Parameters, fused: bool) -> None:
        self.kernel = build_kernel(grid, parameters)
        self._grid, self._inlet, self._fused = grid, grid.network.inlet, fused
        owner = np.searchsorted(grid.bounds, grid.ghosts, side="right") - 1
        areas = grid.layout.offsets[owner] + grid.ghosts - grid.bounds[owner]
        wanted = np.concatenate([areas, areas + np.diff(grid.bounds)[owner]])
        self._exchange = Ghosts(grid.layout, wanted)
        self._order = self._exchange.locate(wanted) - grid.layout.local_size
        self._operators = (
            None if fused or not len(grid.owned) else StencilOperators(grid, self.kernel)
        )
        self.work = _FUSED_WORK if fused else None
        self._lead = 0.0
        self._failed = np.zeros(1, dtype=np.intc)

    def _ghosts(self, rows: np.ndarray) -> np.ndarray:
        """The areas and then the velocities of the grid's ghost cells."""
        ghosts = self._exchange.fetch(rows)
        return ghosts[self._order] if len(ghosts) else ghosts

    def set_step(self, step: float, predictor: bool) -> None:
        self._lead = step / 2 if predictor else 0.0
        self.kernel.set_step(step, self._lead)

    def evaluate(self, t: float, X: np.ndarray, theta: np.ndarray) -> np.ndarray:
        inlet, ghosts, out = self._inlet(t + self._lead), self._ghosts(X), np.empty_like(X)
        if self._operators:
            self._settle(t, self._operators.residual(inlet, X, ghosts, theta, out))
        else:
            self._settle(t, self.kernel.update(inlet, X, ghosts, theta, 0.0, 1.0, out))
        return out

    def step(self, t: float, dt: float, X: np.ndarray, theta: np.ndarray) -> None:
        """``X += dt r``, in place."""
        if self._operators:
            X += dt * self.evaluate(t, X, theta)
        else:
            inlet = self._inlet(t + self._lead)
            self._settle(t, self.kernel.update(inlet, X, self._ghosts(X), theta, 1.0, dt, X))

    def of_modes(self, t: float, state: Modes, theta: np.ndarray) -> np.ndarray | None:
        if not self._fused:
            return None
        return self._from_modes(t, state, theta, None, np.empty((len(state.V), len(theta))))

    def rows(self, t: float, state: Modes, theta: np.ndarray, rows: np.ndarray) -> np.ndarray:
        out = np.empty((len(rows), len(theta)))
        return self._from_modes(t, state, theta, np.asarray(rows, dtype=np.int64), out)

    def _from_modes(
        self, t: float, state: Modes, theta: np.ndarray, rows: np.ndarray | None, out: np.ndarray
    ) -> np.ndarray:
        inlet, ghosts = self._inlet(t + self._lead), self._ghosts(state.V)
        area, velocity = state.columns
        self._settle(
            t, self.kernel.rows(inlet, state.V, ghosts, state.Z, area, velocity, theta, rows, out)
        )
        return out

    def _settle(self, t: float, failure: Failure | None) -> None:
        """Raise on every process if the kernel failed on any. Collective."""
        comm, failed = self._grid.comm, self._failed
        failed[0] = failure is not None
        if comm.size > 1:
            comm.Allreduce(MPI.IN_PLACE, failed, MPI.MAX)
        if failed[0]:
            with together(comm):
                if failure is not None:
                    raise explain(self._grid, failure, t)


class FlowEquation(Equation):
    """The finite volumes of one run."""

    memory_order = "C"

    def __init__(self, model: "BloodFlow", parameters: Parameters) -> None:
        """Collective."""
        self._grid, self.layout, self._predictor = model.grid, model.layout, model.predictor
        self.volumes = FiniteVolumes(model.grid, parameters, model.fused)
        self._limits = stability.ParticleLimits(model.network, parameters, model.step_limit)
        self.euler_step = self._step_in_place

    def initial_state(self, t: float, theta: np.ndarray, rng: Normals) -> Factors:
        rest = np.zeros((self.layout.local_size, 1))
        rest[self.layout.blocks[0], 0] = self._grid.wall(self._grid.owned)[0] ** 2
        return Factors(rest, np.ones((len(theta), 1)))

    def terms(self, dt: float, order: int) -> Sequence[Term]:
        # A Runge-Kutta scheme makes its own prediction.
        self.volumes.set_step(dt, self._predictor and order == 1)
        return [self.volumes]

    def _step_in_place(self, t: float, dt: float, X: np.ndarray, theta: np.ndarray) -> None:
        self.volumes.set_step(dt, self._predictor)
        self.volumes.step(t, dt, X, theta)

    def check(self, t: float, theta: np.ndarray, dt: float | None = None) -> None:
        if dt is not None:
            self._limits.check(theta, dt)


class BloodFlow(Model):
    """Area and velocity in a network of arteries, starting from rest.

    Args:
        parameters: names such as ``beta_1`` or ``R2_radial``.
        cell_size: in metres. None takes each vessel's own number of cells, or else 2 mm.
        predictor: move the face values half a step ahead (MUSCL-Hancock).
        fused: take differences and divergence inside the kernel, and not by PETSc matrices.

    Attributes:
        settings: what `defaults` returns, for a case to fill in.
    """

    output: TreeOutput

    def __init__(
        self,
        comm: MPI.Comm,
        network: Network,
        parameters: Sequence[str] = (),
        cell_size: float | None = None,
        *,
        predictor: bool = True,
        fused: bool = True,
    ) -> None:
        """Collective."""
        self.network, self.parameters = network, tuple(parameters)
        self._parameters = Parameters(network, self.parameters)
        self.grid = Grid(comm, network, cell_size)
        self.layout = self.grid.layout
        self.output = TreeOutput(self.grid, self._parameters)
        self.predictor, self.fused = predictor, fused and kernels_allowed()
        courant = stability.PREDICTOR_COURANT if predictor else stability.EULER_COURANT
        self.step_limit = stability.StepLimit(self.grid, courant)
        self.settings: Mapping[str, Any] = {}

    @property
    def nominal(self) -> np.ndarray:
        """The network's own values of the parameters."""
        return np.array([parameter.nominal for parameter in self._parameters.columns])

    def defaults(self) -> Mapping[str, Any]:
        return self.settings

    def discretise(self) -> FlowEquation:
        return FlowEquation(self, self._parameters)

    def sensors(self, settings: Sequence[SensorSettings]) -> Sensors:
        return VesselSensors(self.grid, self._parameters, settings)

    def fingerprint(self) -> str:
        return f"{zlib.crc32(repr(self.network.inlet).encode()):08x}"

    def warnings(self) -> list[str]:
        return list(self.network.warnings)

    def describe(self) -> list[str]:
        network, sizes = self.network, 1e3 * self.grid.sizes
        rules = Counter(network.pressure_at(e) for e in network.nodes.values() if len(e) > 1)
        junctions = ", ".join(f"{n} by {rule} pressure" for rule, n in sorted(rules.items()))
        outlets = sum(vessel.outlet is not None for vessel in network.vessels)
        scheme = "MUSCL-Hancock" if self.predictor else "MUSCL"
        stencils = "fused into the kernel" if self.fused else "as PETSc matrices"
        return [
            f"vessels: {len(network.vessels)}; junctions: {junctions or 0}; "
            f"outlets: {outlets}; period: {network.inlet.period:g} s",
            f"{self.grid.cells} cells of {sizes.min():.3g} to {sizes.max():.3g} mm; "
            f"the CFL limit is a step of {self.step_limit.largest:.3g} s",
            f"{scheme} with {_native.instruction_set()}; stencils {stencils}",
            *network.notes,
        ]
