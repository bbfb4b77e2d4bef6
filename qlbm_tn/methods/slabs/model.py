"""A problem as a leap sees it: the numbers of its step, and its coefficients as sums of products."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlbm_tn.bases.axis import Axis
from qlbm_tn.bases.choice import BasisLimits, first_axis
from qlbm_tn.bases.given import GivenField
from qlbm_tn.errors import NotApplicableError
from qlbm_tn.expression.series import closed_form, whole_turns
from qlbm_tn.expression.tree import ONE
from qlbm_tn.growth.bounds import per_pair, per_rest
from qlbm_tn.growth.local_norms import slowest_relaxation
from qlbm_tn.loading.expansion import Expansion, Line, line_of
from qlbm_tn.loading.fields import LoadedField
from qlbm_tn.methods.slabs import terms as rules
from qlbm_tn.methods.slabs.terms import Collision, StateFields, StepField, StepTerm, added, expanded, of_any_size
from qlbm_tn.problem.boundary import face_shape
from qlbm_tn.problem.drives import Drive
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula, Source
from qlbm_tn.scheme.dynamics import LoadedDrive
from qlbm_tn.scheme.flow import coefficient_ranges, ratio_less_one
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.layout import Layout

# About this part of epsilon goes to leaving out the least products of a medium.
_FOR_COEFFICIENTS = 3e-3


class FaceTerm(NamedTuple):
    """What enters through a face, less the population that the face's node itself sends that way.

    In the node's own s and J after collision, that is ``of_sum * s + of_current * J + injected``. At a balanced face,
    or one whose rule varies, ``reflected / 2 * excess * (s + outward * J)`` comes on top.
    A ``profile`` takes the place of ``injected``.
    """

    outward: int
    of_sum: float
    of_current: float
    injected: float
    reflected: float
    excess: Expansion | None
    profile: Expansion | None = None


class Pulse(NamedTuple):
    """A source that is a fixed field, times a function of time if it has one."""

    field: GivenField
    line: Line | None
    during: range


class MovingSource(NamedTuple):
    expansion: Expansion
    during: range


class Bandwidth(NamedTuple):
    """The velocity is within ``error`` of waves of up to this frequency along an axis."""

    reach: int
    error: float


@dataclass(frozen=True, eq=False)
class Model:
    """``decay`` is that which the step holds. Where nothing enters, it is left out, and only scales the result."""

    problem: Problem
    decay: float
    collision: Collision
    terms: list[StepTerm]
    velocity: list[Expansion]
    faces: list[list[FaceTerm]]  # none for a periodic axis
    bandwidths: list[Bandwidth | None]
    least: float  # no a_i is below this
    per_pair: float
    per_rest: float
    caveats: tuple[str, ...]  # one for each field whose expansion is not proved
    pulses: tuple[Pulse, ...] = ()
    moving: tuple[MovingSource, ...] = ()

    @staticmethod
    def of(
        problem: Problem, driven: bool, unit: float, drives: Sequence[LoadedDrive] = (), epsilon: float = 0.0
    ) -> "Model":
        """For a field in this ``unit``, within ``epsilon``. Raises ``InputError`` if the velocity is too rough."""
        velocity = [*map(expanded, problem.velocity)]
        faces = [
            [] if low.law.wraps else [_face_term(problem, axis, side, unit) for side in (0, 1)]
            for axis, (low, _) in enumerate(problem.boundary)
        ]
        sampled = tuple(
            source.key
            for source, own, pair in zip(problem.velocity, velocity, faces, strict=True)
            if not all(part.proved for part in (own, *(face.excess for face in pair if face.excess)))
        )
        banded = problem.steady and not problem.medium
        bandwidths = [_bandwidth(source, axis) if banded else None for axis, source in enumerate(problem.velocity)]
        least = float(coefficient_ranges(problem)[0][1:].min())
        sources = [one for one in drives if one.drive.place == "source"]
        pulses = [_pulse(drive, field, unit) for drive, field in sources if not drive.moving and field.state.norm()]
        unfixed = [drive for drive, _ in sources if drive.moving]
        moving = [MovingSource(of_any_size(entry, 1 / unit), one.during) for one in unfixed for entry in one.entries]
        if any(one.expansion.error > 1 for one in moving):  # in units of all that enters
            raise NotApplicableError("leap", "a source is far larger outside its start and stop than between them")
        sampled += ("source",) * (not all(one.expansion.proved for one in moving))
        sampled += ("boundary",) * (not all(face.profile.proved for pair in faces for face in pair if face.profile))
        accuracy = _FOR_COEFFICIENTS * epsilon * (1 - slowest_relaxation(problem)) ** 2
        collision = Collision.of(problem, math.exp(-problem.decay * driven), accuracy)
        terms = [term for rule in rules.RULES for term in rule(problem, collision)]
        sampled += ("the medium",) * (not all(one.proved for one in _varying_coefficients(collision, terms)))
        caveats = tuple(f"the series of {key} was only checked on samples" for key in sampled)
        parts = collision, terms, velocity, faces, bandwidths, least, per_pair(problem), per_rest(problem), caveats
        return Model(problem, problem.decay * driven, *parts, tuple(pulses), tuple(moving))

    @functools.cached_property
    def undriven(self) -> "Model":
        """The same with nothing that enters."""
        faces = [[face._replace(injected=0.0, profile=None) for face in pair] for pair in self.faces]
        return dataclasses.replace(self, faces=faces, pulses=(), moving=())

    def terms_of(self, target: StepField) -> list[StepTerm]:
        return [term for term in self.terms if term.target == target]

    @functools.cached_property
    def couples_axes(self) -> bool:
        return any(term.couples_axes for term in self.terms)

    @functools.cached_property
    def varies(self) -> bool:
        """Whether a coefficient other than the velocity varies, or the rule of a face varies along it."""
        patched = any(face.parts for pair in self.problem.boundary for face in pair)
        return patched or bool(_varying_coefficients(self.collision, self.terms))

    @functools.cached_property
    def interfaces(self) -> list[list[int]]:
        """For each axis, the nodes before which a coefficient or the rule of a face jumps."""
        faces = zip(self.faces, self.problem.boundary, strict=True)
        terms = [term for own, pair in faces for term, face in zip(own, pair, strict=False) if face.parts]
        patched = [one for term in terms for one in (term.excess, term.profile) if one]
        varying = _varying_coefficients(self.collision, self.terms)
        return [rules.interfaces([*varying, *patched], *pair) for pair in enumerate(self.problem.shape)]

    def first_axis(self, axis: int, limits: BasisLimits) -> Axis:
        return first_axis(self.problem.shape[axis], not self.faces[axis], limits, self.interfaces[axis])

    @functools.cached_property
    def _lines_in_time(self) -> list[Line]:
        """Of all that enters."""
        expansions = [one.expansion for one in self.moving]
        expansions += [face.profile for pair in self.faces for face in pair if face.profile]
        lines = [product.lines.get(len(self.faces)) for expansion in expansions for product in expansion.products]
        return [line for line in (*lines, *(pulse.line for pulse in self.pulses)) if line]

    @property
    def steady(self) -> bool:
        """Whether nothing changes with time between two ``cuts``."""
        return self.problem.steady and not self._lines_in_time

    @functools.cached_property
    def cuts(self) -> list[int]:
        """The first step, the last, and those at which what enters jumps. No slab crosses one."""
        windows = [one.during for one in self.pulses] + [one.during for one in self.moving]
        jumps = [step for line in self._lines_in_time for step in line.jumps()]
        steps = {0, self.problem.steps, *jumps, *(end for one in windows for end in (one.start, one.stop))}
        return sorted(step for step in steps if step <= self.problem.steps)

    @property
    def keep(self) -> float:
        """What decay leaves in a step."""
        return math.exp(-self.decay)

    @property
    def pair_weight(self) -> float:
        """The weights of two opposite directions together."""
        return 2 * self.problem.lattice.moving_weight

    def speeds(self, axis: int, breaks: Array) -> Array:
        """Roughly the largest speed along an axis, on each of the cells between ``breaks``."""
        span, nodes = self.problem.velocity_ranges[axis], np.minimum(breaks, breaks[-1] - 1)
        total = np.zeros(len(breaks))
        for product in self.velocity[axis].products:
            line = product.lines.get(axis)
            total += product.largest * (abs(line.at(nodes, 0.0 * nodes)) / line.largest if line else 1.0)
        return np.minimum(np.maximum(total[:-1], total[1:]), span.speed)

    def size(self, norms: list[float]) -> float:
        """A bound on |g|, from the norms of phi, each m and each j."""
        return norms[0] + self.off_equilibrium(norms)

    def off_equilibrium(self, norms: list[float]) -> float:
        """A bound on the part of g that is not at equilibrium, from the same norms."""
        phi, sums, currents = StateFields.of(norms)
        currents = [j + u.largest * phi for j, u in zip(currents, self.velocity, strict=True)]
        return math.hypot(self.per_pair * math.hypot(*sums, *currents), self.per_rest * sum(sums))


def _varying_coefficients(collision: Collision, terms: Sequence[StepTerm]) -> list[Expansion]:
    coefficients = *(term.coefficient for term in terms), collision.capacity, collision.response
    return [one for one in coefficients if isinstance(one, Expansion)]


def _pulse(drive: Drive, field: LoadedField, unit: float) -> Pulse:
    line = None if drive.factor is ONE else line_of(drive.factor, drive.during.stop)
    if line is None and drive.factor is not ONE:
        raise NotApplicableError("leap", f"{drive.entries[0].key} changes too quickly with time")
    return Pulse(GivenField(field, Layout(drive.shape), unit), line, drive.during)


def _face_term(problem: Problem, axis: int, side: int, unit: float) -> FaceTerm:
    face, outward, excess = problem.boundary[axis][side], 2 * side - 1, None
    law, span = face.law, problem.velocity_ranges[axis]
    if any(own.balanced for own in face.laws) and (span.low or span.high):
        source, inherited = ratio_less_one(problem, 1 + 2 * axis + side, {axis: side * (problem.shape[axis] - 1)})
        excess = expanded(source)
        excess = excess._replace(error=excess.error + inherited)
        if face.parts:
            boxes = [(box, excess) for part in face.parts if part.face.law.balanced for box in part.boxes]
            excess = rules.on_boxes(boxes, face_shape(problem.shape, axis))
    if face.absorbed and face.absorbs:
        taken = of_any_size(face.absorbed, -1.0)
        excess = added(excess, taken) if excess else taken
    weight = law.injected * problem.lattice.moving_weight
    injected = weight * (face.value and face.value / unit)
    profile = of_any_size(face.profile, weight / unit) if face.profile and face.injects else None
    of_sum, of_current = -law.absorbed / 2, outward * (law.reflected - law.copied + 1) / 2
    return FaceTerm(outward, of_sum, of_current, injected, law.reflected, excess, profile)


def _bandwidth(source: Source, axis: int) -> Bandwidth | None:
    series = closed_form(source.tree, source.shape) if isinstance(source, Formula) else None
    if not series or not series.periodic:
        return None
    turns = np.array([[whole_turns(k, n) for (k, _), n in zip(key, source.shape, strict=True)] for key in series.terms])
    reaches = np.minimum(turns, source.shape - turns).max(axis=0) if series.terms else np.zeros(len(source.shape))
    return Bandwidth(int(reaches[axis]), series.error + 1e-31 * series.size)
