"""From `on` arguments and tags to sets of cells or exterior facets."""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from stoc_dolfinx._errors import ProblemError
from stoc_dolfinx._parallel import anywhere, shared_errors
from stoc_dolfinx._problem.data import Datum
from stoc_dolfinx._problem.equation import HeatEquation
from stoc_dolfinx._problem.tags import local_tags


@dataclass(frozen=True, eq=False)
class Region:
    """Cells or exterior facets, each listed by the rank that owns it. Methods are collective."""

    equation: HeatEquation
    on_boundary: bool
    entities: np.ndarray
    whole: bool

    @classmethod
    def all(cls, equation: HeatEquation, *, on_boundary: bool = False) -> Region:
        """All cells, or all exterior facets."""
        topology = equation.mesh.topology
        topology.create_connectivity(topology.dim, topology.dim)
        if on_boundary:
            topology.create_connectivity(topology.dim - 1, topology.dim)
            topology.create_connectivity(topology.dim, topology.dim - 1)
            entities = meshes.exterior_facet_indices(topology)
        else:
            entities = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        return cls(equation, on_boundary, entities, whole=True)

    @property
    def dim(self) -> int:
        """The topological dimension of the entities."""
        return self.equation.mesh.topology.dim - self.on_boundary

    @property
    def measure(self) -> ufl.Measure:
        """dx or ds on the region. All regions of a kind share their compiled forms."""
        mesh, entities, kind = self.equation.mesh, self.entities, "dx"
        if self.on_boundary:
            kind = "ds"
            entities = fem.compute_integration_domains(
                fem.IntegralType.exterior_facet, mesh.topology, entities
            )
        return ufl.Measure(kind, domain=mesh, subdomain_id=1, subdomain_data=[(1, entities)])

    def where(self, on: Any, name: str) -> Region:
        """The non-empty part that `on` selects: a tag, a list of tags, a predicate or None."""
        if on is None:
            return self
        part = self._part(self._located(on, name) if callable(on) else self._tagged(on, name))
        if not anywhere(self.equation.mesh.comm, part.entities.size):
            cause = "holds at all vertices of no" if callable(on) else "marks no"
            given = "the predicate" if callable(on) else f"the tag {on!r}"
            raise ProblemError(f"{name} is an empty region: {given} {cause} {self._noun}")
        return part

    def pieces(self, datum: Datum, *, cover: bool = False) -> list[tuple[Region, Datum]]:
        """Split `{tag: value}` into regions with one datum each.

        With `cover`, entities that get no value are an error. Otherwise they get zero.
        """
        mesh = self.equation.mesh
        datum.require_mesh(mesh)
        if datum.kind != "by_tag":
            return [(self, datum)]
        pieces = []
        for tag, value in datum.value.items():
            part = self._part(self._tagged(tag, datum.name))
            pieces += part.pieces(value, cover=cover)
        covered = np.concatenate([self.entities[:0], *(part.entities for part, _ in pieces)])
        distinct = np.count_nonzero(np.bincount(covered))
        if twice := mesh.comm.allreduce(covered.size - distinct):
            raise ProblemError(
                f"{datum.name} gives two values to {twice} {self._noun}s, which are tagged "
                f"twice: the groups {list(datum.value)} overlap"
            )
        if cover and (missing := mesh.comm.allreduce(self.entities.size - distinct)):
            raise ProblemError(
                f"{datum.name} gives no value to {missing} {self._noun}s, which are untagged or "
                f"have none of the tags {list(datum.value)}. {self._known_tags(datum.name)[1]}"
            )
        return pieces

    @property
    def _noun(self) -> str:
        return "exterior facet" if self.on_boundary else "cell"

    @property
    def _tags(self) -> Any:
        return self.equation.facet_tags if self.on_boundary else self.equation.cell_tags

    def _part(self, entities: np.ndarray) -> Region:
        kept = self.entities[np.isin(self.entities, entities, kind="table")]
        smaller = anywhere(self.equation.mesh.comm, kept.size < self.entities.size)
        return replace(self, entities=kept, whole=self.whole and not smaller)

    def _located(self, predicate: Any, name: str) -> np.ndarray:
        mesh = self.equation.mesh
        mesh.topology.create_connectivity(self.dim, 0)
        mesh.topology.create_connectivity(0, mesh.topology.dim)
        datum = Datum(name, predicate, steady=True)
        with shared_errors(mesh.comm):
            entities = meshes.locate_entities(mesh, self.dim, lambda x: datum.scalar_at(x) != 0)
        return entities

    def _known_tags(self, name: str) -> tuple[set[int], str]:
        kind = "facet" if self.on_boundary else "cell"
        if self._tags is None:
            raise ProblemError(
                f"{name} refers to a tag, but the equation has no {kind}_tags. Pass them to "
                f"HeatEquation; a mesh file without physical groups of {kind}s has none"
            )
        known = set().union(*self.equation.mesh.comm.allgather(local_tags(self._tags)))
        labels = {tag: f" ({label!r})" for label, tag in getattr(self._tags, "names", {}).items()}
        listed = ", ".join(f"{tag}{labels.get(tag, '')}" for tag in sorted(known))
        return known, f"The {kind} tags are: {listed or 'none'}"

    def _tagged(self, on: Any, name: str) -> np.ndarray:
        wanted = list(on) if isinstance(on, list | tuple | set | range | np.ndarray) else [on]
        if not all(isinstance(tag, str | numbers.Integral) for tag in wanted):
            raise ProblemError(f"{name} must be a tag, a list of tags or a predicate, got {on!r}")
        known, listing = self._known_tags(name)
        found = [self.entities[:0]]
        for tag in wanted:
            number = getattr(self._tags, "names", {}).get(tag, tag)
            if number not in known:
                raise ProblemError(f"{name}: unknown tag {tag!r}. {listing}")
            found.append(self._tags.find(number))
        return np.concatenate(found)
