"""The dofs of a DOLFINx space as the rows of a state."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dlr_hpc.draws import scramble
from dlr_hpc.errors import InputError
from dlr_hpc.linalg.layout import Layout
from dlr_hpc.linalg.sparse import Rows
from dlr_hpc.models.fem import compat
from dlr_hpc.models.fem.mesh import nodes
from dlr_hpc.stack import PETSc


class Unknowns:
    """Numbers the dofs of a Lagrange space variable by variable. Methods are collective.

    Each scalar component of the space is a variable. DOLFINx dofs are counted with their blocks
    unrolled, as in ``Function.x.array``.

    Attributes:
        order: local row i is the owned dof ``order[i]``.
        coordinates: (local rows, 3).
        global_rows: for each local dof, ghosts included, its row among those of all processes.
        elements: each variable's scalar Basix element.
        cell_dofs: each variable's local dofs, (local cells, nodes of its element).
        box: the least and the greatest coordinates of the mesh.
        coincident: how many unknowns share their position with another of the same variable, as
            along a slit or between surfaces that were not merged.
    """

    def __init__(self, V: fem.FunctionSpace, names: Sequence[str] | None = None) -> None:
        self.space = V
        self.comm = V.mesh.comm
        components = list(_components(V))
        self.elements = [_element(component) for component in components]
        if np.prod(ufl.TestFunction(V).ufl_shape) != len(components):
            raise InputError("symmetric tensor spaces are not supported. Use a vector space.")
        self.cell_dofs = [compat.cell_dofs(component) for component in components]
        names = _checked_names(names, len(components))

        index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
        owned = index_map.size_local * block
        variable = np.empty(owned + index_map.num_ghosts * block, dtype=np.int32)
        for number, dofs in enumerate(self.cell_dofs):
            variable[dofs] = number
        rows = [np.flatnonzero(variable[:owned] == number) for number in range(len(names))]
        self.order = np.concatenate(rows)
        self.coordinates = np.concatenate(
            [
                nodes.positions(V.mesh, *parts)
                for parts in zip(self.elements, self.cell_dofs, rows, strict=True)
            ]
        )
        self.box = nodes.bounding_box(self.comm, V.mesh.geometry.x)
        counts = {name: len(dofs) for name, dofs in zip(names, rows, strict=True)}
        self.layout = Layout(self.comm, counts, self._keys(variable[self.order]))
        mine = self.layout.offsets[self.comm.rank] + np.arange(owned)
        self.global_rows = self.function(mine).x.array.astype(np.int64)

    def variable(self, name: str | None) -> int:
        """The number of a variable, in any letter case; None is the only one. Local."""
        names = self.layout.names
        if name is None and len(names) == 1:
            return 0
        for number, known in enumerate(names):
            if name is not None and known.casefold() == name.strip().casefold():
                return number
        problem = "has several variables" if name is None else f"has no variable {name!r}"
        raise InputError(f"the model {problem}. Choose from: {', '.join(names)}.")

    def function(self, local_vector: np.ndarray, name: str = "u") -> fem.Function:
        """A new function with these local rows, and its ghosts up to date."""
        function = fem.Function(self.space, name=name)
        function.x.array[self.order] = local_vector
        function.x.scatter_forward()
        return function

    def vector(self, function: fem.Function) -> np.ndarray:
        """The local rows of a function in the space. Local."""
        return function.x.array[self.order]

    def assemble_vector(self, form: ufl.Form) -> np.ndarray:
        """The local rows of a linear form."""
        if form.empty():
            return np.zeros(len(self.order))
        return compat.assemble_vector(compat.compile_form(form))[self.order]

    def assemble_matrix(self, form: ufl.Form) -> Rows:
        """The local rows of a bilinear form, with columns numbered as `global_rows`."""
        if form.empty():
            return Rows((len(self.order), self.layout.size))
        rows = compat.assemble_matrix(compat.compile_form(form))
        if len(self.layout.names) == 1:
            return rows
        rows = rows[self.order]
        renumbered = Rows((rows.data, self._rows_of(rows.indices), rows.indptr), rows.shape)
        renumbered.sort_indices()
        return renumbered

    def _rows_of(self, global_dofs: np.ndarray) -> np.ndarray:
        """Asks the owners, since a matrix row can reach beyond this process's ghosts."""
        wanted, places = np.unique(global_dofs, return_inverse=True)
        owned = len(self.order)
        known = PETSc.Vec().createMPI((owned, self.layout.size), comm=self.comm)
        known.array[:] = self.global_rows[:owned]
        index = PETSc.IS().createGeneral(wanted.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
        answers = PETSc.Vec().createSeq(len(wanted), comm=PETSc.COMM_SELF)
        scatter = PETSc.Scatter().create(known, index, answers, None)
        scatter.scatter(known, answers)
        rows = answers.array.astype(global_dofs.dtype)[places]
        for temporary in (scatter, answers, index, known):
            temporary.destroy()
        return rows

    def _keys(self, variables: np.ndarray) -> np.ndarray:
        keys = scramble(
            nodes.position_keys(self.coordinates, self.box) + variables.astype(np.uint64)
        ) >> np.uint64(1)
        shared = nodes.repeated(self.comm, keys)
        self.coincident: int = self.comm.allreduce(int(shared.sum()))
        if not self.coincident:
            return keys
        finer = scramble(keys + nodes.exact_keys(self.coordinates) + self._surroundings())
        keys[shared] = finer[shared] >> np.uint64(1)
        stuck = self.comm.allgather(self.coordinates[nodes.repeated(self.comm, keys)][:1].tolist())
        if any(stuck):
            where = next(filter(None, stuck))[0][: self.space.mesh.geometry.dim]
            raise InputError(
                f"the mesh has cells that lie on top of each other, near {tuple(where)}. Remove "
                "the copies; in gmsh, `Coherence;` merges duplicate entities."
            )
        return keys

    def _surroundings(self) -> np.ndarray:
        """For each row a number made from the cells around it, which tells a slit's sides apart."""
        mesh = self.space.mesh
        corners = compat.cell_nodes(mesh)[: compat.owned_cells(mesh)]
        cell_keys = scramble(nodes.exact_keys(mesh.geometry.x)[corners].sum(axis=1))
        # Short enough to be summed exactly in floating point.
        marks = (cell_keys >> np.uint64(24)).astype(float)
        sums = fem.Function(self.space)
        for dofs in self.cell_dofs:
            np.add.at(sums.x.array, dofs[: len(marks)], marks[:, None])
        compat.add_ghosts_to_owners(sums)
        return self.vector(sums).astype(np.uint64)


def _components(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        yield space
    for number in range(space.num_sub_spaces):
        yield from _components(space.sub(number))


def _element(component: fem.FunctionSpace) -> Any:
    element = compat.scalar_element(component)
    if element is None:
        raise InputError(
            f"the function space has the element {component.ufl_element()}, whose unknowns are "
            "not values at points. Use Lagrange elements."
        )
    return element


def _checked_names(names: Sequence[str] | None, count: int) -> list[str]:
    if names is None:
        return ["u"] if count == 1 else [f"u{number}" for number in range(count)]
    names = [names] if isinstance(names, str) else list(names)
    if len(names) != count or len({name.casefold() for name in names}) != count:
        raise InputError(
            f"the function space has {count} scalar component(s) and needs a different name for "
            f"each, but the names are {names}."
        )
    return names
