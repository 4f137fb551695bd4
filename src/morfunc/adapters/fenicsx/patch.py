"""Assembling some rows of a nonlinear form, over just the cells that touch them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray

import morfunc as mf
from morfunc.errors import AbilityError

Array = NDArray[Any]


class Workspace(NamedTuple):
    """A form in a function and in constants that may be written to."""

    form: Any
    u: Any
    parameters: mf.ParameterSpace
    constants: list[Any]

    def set_parameters(self, mu: Any) -> None:
        for parameter, constant in zip(self.parameters, self.constants, strict=True):
            constant.value = np.reshape(mu[parameter.name], constant.value.shape)

    def compiled(self, form: Any) -> list[Any]:
        """Return a form and its derivative, which is `None` if it vanishes."""
        derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, self.u))
        return [fem.form(form), None if derivative.empty() else fem.form(derivative)]


class Patch:
    """An operator on NumPy vectors. Every rank has all of its argument and of its result."""

    linear = False

    def __init__(self, work: Workspace, bcs: Sequence[Any], dofs: Array) -> None:
        function_space = work.u.function_space
        if function_space.dofmap.bs > 1 and not hasattr(fem, "functionspace"):
            raise AbilityError("for deim on a vector-valued form, FEniCSx 0.5 is too old")
        self._work, self._comm = work, function_space.mesh.comm
        numbers, of_cells = _numbering(function_space)
        cells = np.flatnonzero(np.isin(numbers[of_cells], dofs).any(axis=1))
        self.stencil = self._union(numbers[of_cells[cells]])
        fixed = self._union(np.concatenate([[], *(numbers[bc.dof_indices()[0]] for bc in bcs)]))
        free = ~np.isin(self.stencil, fixed)

        # The entries that this rank holds, owned or as ghosts, and their places in the stencil.
        self._held = np.flatnonzero(np.isin(numbers, self.stencil))
        places = np.searchsorted(self.stencil, numbers[self._held])
        identity = scipy.sparse.eye_array(len(self.stencil), format="csr")
        self._spread = (identity * free).tocsr()[places]
        rows = identity[np.searchsorted(self.stencil, dofs)]
        self._collect, self._boundary = rows @ self._spread.T, rows * ~free

        self._forms = [
            work.compiled(_on(cells, i, function_space.mesh)) for i in work.form.integrals()
        ]
        self._vector = np.zeros_like(work.u.x.array)
        self._matrices = [(a, fem.assemble_matrix(a)) for _, a in self._forms if a is not None]
        self._entries: dict[int, Any] = {}
        self.source, self.range = mf.NumpySpace(len(self.stencil)), mf.NumpySpace(len(dofs))
        self.parameters = work.parameters

    def apply(self, u: mf.VectorArray[Any], mu: Any = None) -> mf.VectorArray[Any]:
        results = np.zeros((self.range.dim, len(u)), self._vector.dtype)
        for j, x in enumerate(np.asarray(u).T):
            self._load(x, mu)
            self._vector[self._held] = 0
            for form, _ in self._forms:
                fem.assemble_vector(self._vector, form)
            results[:, j] = self._collect @ self._vector[self._held]
        return mf.vectors(self._comm.allreduce(results) + self._boundary @ np.asarray(u))

    def jacobian(self, u: mf.VectorArray[Any], mu: Any = None) -> mf.MatrixOperator:
        self._load(np.asarray(u)[:, 0], mu)
        total = np.zeros((self.range.dim, self.source.dim), self._vector.dtype)
        for index, (form, matrix) in enumerate(self._matrices):
            matrix.data[:] = 0
            fem.assemble_matrix(matrix, form)
            if index not in self._entries:
                self._entries[index] = self._find_entries(matrix)
            local = self._entries[index].copy()
            local.data = matrix.data[local.data - 1]
            total += (self._collect @ local @ self._spread).toarray()
        return mf.MatrixOperator(self._comm.allreduce(total) + self._boundary.toarray())

    def _find_entries(self, matrix: Any) -> Any:
        """Return the block of the held entries, with each one's place in `data`, counted from 1."""
        size = round((len(matrix.data) / max(len(matrix.indices), 1)) ** 0.5) or 1
        places = np.arange(1, len(matrix.data) + 1).reshape(-1, size, size)
        shape = (
            size * (len(matrix.indptr) - 1),
            max(len(self._vector), size * (matrix.indices.max(initial=0) + 1)),
        )
        whole = scipy.sparse.bsr_array((places, matrix.indices, matrix.indptr), shape).tocsr()
        return whole[self._held][:, self._held]

    def _load(self, x: Array, mu: Any) -> None:
        self._work.set_parameters(mu)
        values = (self._spread @ x).astype(self._vector.dtype, casting="safe")
        self._work.u.x.array[self._held] = values

    def _union(self, numbers: Array) -> Array:
        return np.unique(np.concatenate(self._comm.allgather(numbers.ravel()))).astype(np.intp)


def _numbering(function_space: Any) -> tuple[Array, Array]:
    """Return the global number of each local entry, and the local entries of each owned cell."""
    dofmap, topology = function_space.dofmap, function_space.mesh.topology
    index_map, size = dofmap.index_map, dofmap.index_map_bs
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    listed = getattr(dofmap.list, "array", dofmap.list).reshape(-1, dofmap.dof_layout.num_dofs)
    nodes = listed[: topology.index_map(topology.dim).size_local]
    entries = dofmap.bs * nodes[:, :, None] + np.arange(dofmap.bs)
    numbers = (size * blocks[:, None] + np.arange(size)).ravel()
    return numbers, entries.reshape(len(nodes), nodes.shape[1] * dofmap.bs)


def _on(cells: Array, integral: Any, domain: Any) -> Any:
    """Return the part of an integral that lies in some cells, as a form."""
    dim, kind = domain.topology.dim, integral.integral_type()
    entities = cells.astype(np.int32)
    if kind == "exterior_facet":
        dim -= 1
        domain.topology.create_connectivity(dim + 1, dim)
        domain.topology.create_connectivity(dim, dim + 1)
        links = domain.topology.connectivity(dim + 1, dim)
        near = [facet for cell in entities for facet in links.links(cell)]
        entities = np.intersect1d(near, mesh.exterior_facet_indices(domain.topology))
    elif kind != "cell":
        raise AbilityError(f"deim works with integrals over dx and ds, not of the type {kind}")
    if (ids := integral.subdomain_id()) not in ("everywhere", "otherwise"):
        tags = integral.subdomain_data()
        entities = np.intersect1d(entities, tags.indices[np.isin(tags.values, ids)])
    marks = mesh.meshtags(domain, dim, entities.astype(np.int32), np.ones(len(entities), np.int32))
    return ufl.Form([integral.reconstruct(subdomain_id=1, subdomain_data=marks)])
