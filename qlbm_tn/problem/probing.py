"""What a run reads, placed on its grid: points, weighted sums, and patches of its faces and obstacles."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.expression.parser import parse, substitute
from qlbm_tn.expression.tree import total
from qlbm_tn.problem.entries import between
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import FACES, Settings
from qlbm_tn.problem.sources import Formula, probes
from qlbm_tn.problem.units import Units, lattice_names
from qlbm_tn.support.floats import Array
from qlbm_tn.support.values import read_choice, refusal

Side = tuple[int, int]  # an axis, and 0 for its low face or 1 for its high one


def closed_faces(problem: Problem) -> list[Side]:
    """Those that are not periodic."""
    return [(axis, side) for axis, (low, _) in enumerate(problem.boundary) if not low.law.wraps for side in (0, 1)]


def held_faces(problem: Problem) -> list[Side]:
    """Those with a fixed value."""
    return [(axis, side) for axis, side in closed_faces(problem) if problem.boundary[axis][side].rule == "value"]


def read_face(problem: Problem, key: str, name: str) -> Side:
    """A closed face, from a name such as "y-"."""
    axis, side = divmod(FACES.index(read_choice(key, name, FACES[: 2 * len(problem.shape)])), 2)
    if (axis, side) not in closed_faces(problem):
        raise refusal(key, name, f"the axis {name[0]} is periodic, so nothing leaves through its faces.")
    return axis, side


class Region(NamedTuple):
    """A box, in cells from the low faces, so that node i spans i to i + 1. A node counts by the part that is inside."""

    edges: tuple[tuple[float, float], ...]

    @staticmethod
    def whole(shape: Sequence[int]) -> "Region":
        return Region(tuple((0, length) for length in shape))

    def with_edges(self, axis: int, low: float, high: float) -> "Region":
        return Region((*self.edges[:axis], (low, high), *self.edges[axis + 1 :]))

    def shares(self, axis: int, nodes: Any) -> Array:
        low, high = self.edges[axis]
        return np.clip(np.minimum(nodes + 1, high) - np.maximum(nodes, low), 0.0, 1.0)

    def runs(self, axis: int) -> list[tuple[range, float]]:
        """The stretches of nodes that have one share."""
        cuts = sorted({rounded(edge) for edge in self.edges[axis] for rounded in (math.floor, math.ceil)})
        return [(range(*pair), float(self.shares(axis, pair[0]))) for pair in itertools.pairwise(cuts)]

    def blocks(self) -> Iterator[tuple[list[range], float]]:
        for runs in itertools.product(*map(self.runs, range(len(self.edges)))):
            yield [nodes for nodes, _ in runs], math.prod(share for _, share in runs)

    @property
    def norm(self) -> float:
        """Of the shares of all nodes."""
        return math.sqrt(sum(math.prod(map(len, nodes)) * share**2 for nodes, share in self.blocks()))


class Patch(NamedTuple):
    """A part of a face, whose ``region`` is one node thick. Without a face, the solid nodes in the region."""

    face: Side | None
    region: Region

    @staticmethod
    def on(shape: Sequence[int], face: Side, region: Region | None = None) -> "Patch":
        node = face[1] * (shape[face[0]] - 1)
        return Patch(face, (region or Region.whole(shape)).with_edges(face[0], node, node + 1))


class Stencils(NamedTuple):
    """Each point reads the nodes round it, with the weights of linear interpolation."""

    nodes: Array  # (point, corner, axis)
    weights: Array  # (point, corner)

    @staticmethod
    def of(problem: Problem, points: Mapping[str, Sequence[float]]) -> "Stencils":
        shape, units = np.array(problem.shape), problem.units
        places = np.zeros((len(points), len(shape)))
        for place, (key, given) in zip(places, points.items(), strict=True):
            if len(given) != len(shape):
                raise refusal(key, list(given), f"expected {len(shape)} number(s), one for each axis.")
            place[:] = np.array(given) / problem.spacing - 0.5 if units else given
            if (abs(place - (shape - 1) / 2) > shape / 2 * (1 + 1e-12)).any():
                raise refusal(key, list(given), f"it lies outside the grid, which runs from {_extent(problem)}.")
        below, corners = np.floor(places)[:, None], np.array([*itertools.product((0, 1), repeat=len(shape))])
        nodes, wraps = (below + corners).astype(np.int64), [low.law.wraps for low, _ in problem.boundary]
        weights = (1 - abs(places[:, None] - below - corners)).prod(axis=2)
        return Stencils(np.where(wraps, nodes % shape, nodes.clip(0, shape - 1)), weights)

    @property
    def flat(self) -> Array:
        """All the nodes, as (node, axis)."""
        return self.nodes.reshape(-1, self.nodes.shape[2])

    def mixed(self, values: Array) -> Array:
        """From the values at the ``flat`` nodes."""
        return (values.reshape(self.weights.shape) * self.weights).sum(axis=1)


class Sum(NamedTuple):
    """The sum of phi times ``weight`` over the fluid. A mean also has the ``region``, by whose fluid it is divided."""

    weight: Formula
    region: Region | None = None

    def factor(self, fluid_nodes: Callable[[list[range]], float]) -> float:
        """What the weight is still to be multiplied by, given a way to count the fluid nodes of a block."""
        if self.region is None:
            return 1.0
        if not (volume := sum(share * fluid_nodes(nodes) for nodes, share in self.region.blocks())):
            raise InputError(f"{self.weight.key} lies wholly inside an obstacle, so there is no fluid to average over.")
        return 1 / volume


class Targets(NamedTuple):
    """A reading holds a number for each point, then for each sum, and then for each patch.

    The probes are the first points, and the closed faces the first patches. ``columns`` gives each quantity's place in
    a reading, and the factor that turns it into the case's own units.
    """

    stencils: Stencils
    sums: list[Sum]
    patches: list[Patch]
    columns: dict[str, tuple[int, float]]

    @staticmethod
    def of(problem: Problem, settings: Settings) -> "Targets":
        points: dict[str, Sequence[float]] = {f"probes[{index}]": place for index, place in enumerate(settings.probes)}
        sums: list[Sum] = []
        patches = [Patch.on(problem.shape, face) for face in closed_faces(problem)]
        dt, places = (problem.units or Units()).dt, {}
        for name, asked in settings.quantities.items():
            key, cell = f"quantities.{name}", math.prod(problem.spacing)
            if "at" in asked:
                places[name], points[f"{key}.at"] = (0, len(points), 1.0), asked["at"]
            elif "flux" in asked:
                places[name] = 2, len(patches), cell / dt * problem.capacity_unit
                patches.append(_patch(problem, key, asked))
            else:
                places[name] = 1, len(sums), 1.0 if "mean" in asked else cell
                sums.append(_sum(problem, key, asked))
        starts = 0, len(points), len(points) + len(sums)
        columns = {name: (starts[group] + index, unit) for name, (group, index, unit) in places.items()}
        return Targets(Stencils.of(problem, points), sums, patches, columns)

    @property
    def first_patch(self) -> int:
        return len(self.stencils.nodes) + len(self.sums)

    @property
    def size(self) -> int:
        return self.first_patch + len(self.patches)


def _extent(problem: Problem) -> str:
    shape = np.array(problem.shape)
    return f"0 to {(shape * problem.spacing).tolist()}" if problem.units else f"-0.5 to {(shape - 0.5).tolist()}"


def _region(problem: Problem, key: str, box: Mapping[str, Sequence[float]]) -> Region:
    region = Region.whole(problem.shape)
    for name, ends in box.items():
        if (axis := "xyz".index(name)) >= len(problem.shape):
            raise InputError(f"{key} names the axis {name}, and the grid has only {len(problem.shape)}.")
        cells = (end / problem.spacing[axis] if problem.units else end + 0.5 for end in ends)
        # A change of units must not move an edge off the border of two cells.
        low, high = (round(edge) if abs(edge - round(edge, 0)) <= 1e-15 * abs(edge) else edge for edge in cells)
        low, high = max(low, 0), min(high, problem.shape[axis])
        if not low < high:
            raise refusal(f"{key}.{name}", ends, f"it holds nothing of the grid, which runs from {_extent(problem)}.")
        region = region.with_edges(axis, low, high)
    return region


def _patch(problem: Problem, key: str, asked: Mapping[str, Any]) -> Patch:
    region = _region(problem, f"{key}.between", box := asked.get("between", {}))
    if asked["flux"] != "obstacle":
        face = read_face(problem, f"{key}.flux", asked["flux"])
        if (name := asked["flux"][0]) in box:
            raise InputError(f"{key}.between names {name}, which is the face's own axis. Name an axis along the face.")
        return Patch.on(problem.shape, face, region)
    if not problem.obstacle:
        raise InputError(f"{key} is the flux into the obstacles, and the case has none.")
    return Patch(None, Region(tuple((math.ceil(low - 0.5), math.floor(high + 0.5)) for low, high in region.edges)))


def _sum(problem: Problem, key: str, asked: Mapping[str, Any]) -> Sum:
    shape = problem.shape
    if "mean" in asked:
        region = _region(problem, key := f"{key}.mean", asked["mean"])
        runs = enumerate(map(region.runs, range(len(shape))))
        lines = (total([between(axis, nodes) * share for nodes, share in own]) for axis, own in runs)
        return Sum(Formula(key, shape, None, functools.reduce(operator.mul, lines)), region)
    key, text = f"{key}.integral", asked["integral"]
    if problem.units:
        lengths = [count * size for count, size in zip(shape, problem.spacing, strict=True)]
        parse(key, text, shape, lengths=lengths)  # so that an error quotes the user's own text
        text = substitute(text, lattice_names(lengths))
    weight = Formula(key, shape, text, parse(key, text, shape))
    weight.measured(probes(shape), math.inf)
    return Sum(weight)
