"""How far a residual on bases can put a state from the steady one, by an energy inequality and Poincare's.

docs/steady.md derives both.
"""

import math
from typing import NamedTuple

from qlbm_tn.growth.bounds import less_damped_growth
from qlbm_tn.growth.local_norms import contraction, outward_range, slowest_relaxation
from qlbm_tn.loading.expansion import Line
from qlbm_tn.methods.slabs.model import Model
from qlbm_tn.methods.steady.common import undetermined
from qlbm_tn.problem.probing import held_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.tensor.mosaic import rule

# The shares of the damping of a collision that may be left to hold the growth down. The rest gives the bound.
_SHARES = 1 / 16, 1 / 2
_UNPROVED = "the flow may pile the field up or leave through a fixed value, and no bound on that could be proved"


class Gains(NamedTuple):
    """What each part of a ``Charge`` is multiplied by. ``caveat`` says why they are only estimates, if they are."""

    linear: float
    before: float
    after: float
    caveat: str | None = None


def is_sealed(problem: Problem) -> bool:
    """Whether the grid keeps its mass. Raises ``InputError`` where nothing sets the level of the field."""
    faces = [(k, side, law) for k, pair in enumerate(problem.boundary) for side in (0, 1) for law in pair[side].laws]
    if problem.scheme.has(Feature.DECAY) or any(face.absorbs for pair in problem.boundary for face in pair):
        return False
    passive = [(law, outward_range(problem, axis, side)) for axis, side, law in faces if law.balanced or law.copied]
    if not any(law.copied or any(span) for law, span in passive):
        return True
    if any(span[0] < -0.01 * span[1] for _, span in passive) or not any(span[1] > 0 for _, span in passive):
        raise undetermined()
    return False


def _as_flux(model: Model, sealed: bool) -> float:
    """A bound on the residuals off equilibrium that drain a mass of norm 1 or, in a sealed grid, level it."""
    problem, found = model.problem, [math.inf]
    if sealed:
        return (max(problem.shape) + 1) / 3 * model.per_pair + model.per_rest / 2
    for axis, (length, pair) in enumerate(zip(problem.shape, problem.boundary, strict=True)):
        if absorbed := [face.law.absorbed for face in pair if face.law.absorbed and not face.law.wraps]:
            found.append(_through_faces(model, length, absorbed))
        for law, box in [(part.face.law, box) for face in pair for part in face.parts for box in part.boxes]:
            # The mass is first gathered in front of a patch, one axis after another, which makes its norm larger.
            gathering, norm = 0.0, 1.0
            for nodes, width in ((box[other], n) for other, n in enumerate(problem.shape) if other != axis):
                narrowing = math.sqrt(width / len(nodes))
                gathering += norm * (width * model.per_pair + (1 + narrowing) * model.per_rest / 2) * (narrowing > 1)
                norm *= narrowing
            found += [gathering + norm * _through_faces(model, length, [law.absorbed])] if law.absorbed else []
    return (min(found) + 1) * problem.capacity_gain - 1


def _through_faces(model: Model, length: int, absorbed: list[float]) -> float:
    flux = ((length + 1) if absorbed == [2, 2] else 2 * length + 1) / 3
    # A face that reflects a part has to be sent more, to let as much through.
    extra = math.sqrt(length) * (1 / max(absorbed) - 0.5) * (math.sqrt(2) * model.per_pair + model.per_rest)
    return flux * model.per_pair + model.per_rest / 2 + extra


class Energy(NamedTuple):
    """For the adjoint of any load of norm 1, let v be its norm, and x that of its part off equilibrium before it is
    collided. Then damping x^2 <= gain v^2 + 2 v, and the part off equilibrium after that is at most kept x + 1.
    """

    damping: float
    gain: float
    kept: float

    @staticmethod
    def of(kappa: float, share: float, log_growth: float, decay: float) -> "Energy":
        keep, gain = math.exp(-decay), math.expm1(2 * min(log_growth - decay, 100.0))
        return Energy(max(keep**2 * kappa * (1 - share), 1e-300), gain, keep * math.sqrt(1 - kappa))

    def gains(self, most: float) -> Gains:
        """Where v is at most ``most``."""
        off = math.sqrt((max(self.gain, 0.0) * most**2 + 2 * most) / self.damping)
        return Gains(most, self.kept * off + 1, off)


def _largest_root(squares: float, linear: float, constant: float) -> float:
    """The largest t for which t^2 <= squares t^2 + linear t + constant."""
    left = 1 - squares
    return (linear + math.sqrt(linear**2 + 4 * left * constant)) / (2 * left) if left > 0.01 else math.inf


def by_diffusion(energy: Energy, as_flux: float) -> float:
    """A bound on v, from decay or from v <= (as_flux + 1) (kept x + 1) + as_flux x."""
    most, gain, base = 2 / -energy.gain if energy.gain < 0 else math.inf, max(energy.gain, 0.0), as_flux + 1
    if as_flux == math.inf:
        return most
    slope = (base * energy.kept + as_flux) / math.sqrt(energy.damping)
    root = _largest_root(gain * slope**2, 2 * slope * (gain * base + 1), (gain * base + 2) * base)
    return min(most, base + slope * root)


def _mean(line: Line) -> float:
    points = rule(line.breaks, line.terms)
    return float(points.roots**2 @ line.at(points.anchors, points.offsets)) / float(line.breaks[-1])


def by_flow(model: Model, energy: Energy, axis: int, side: int) -> float:
    """A bound on v where the flow enters through that face, which holds a value, and sweeps along the axis."""
    problem = model.problem
    span, sign, length = problem.velocity_ranges[axis], 1 - 2 * side, problem.shape[axis]
    velocity, (slowest, fastest) = model.velocity[axis], sorted((sign * span.low, sign * span.high))
    backwards = max(-slowest, 0.0) + problem.velocity[axis].error
    level = [one for one in velocity.products if axis not in one.lines]
    mean = sign * sum(one.scale * math.prod(map(_mean, one.lines.values())) for one in level)
    mean -= sum(one.largest for one in velocity.products if axis in one.lines)
    mean += backwards - velocity.evaluation_error - 1e-12 * velocity.largest
    if not (mean > 0 and span.proved) or problem.capacity_gain > 1:
        return math.inf
    width = max((n for other, n in enumerate(problem.shape) if other != axis), default=0)
    across = ((width + 1) / 3 * model.per_pair + model.per_rest / 2) * (1 + math.sqrt((fastest + 2 * backwards) / mean))
    swept, base, per_x = (1 + energy.gain) / length, across + 1, 1 / math.sqrt(energy.damping)
    # With t^2 = damping x^2 + swept (the sum of u phi^2), v <= base + slope t and x + 1 <= 1 + per_x t.
    slope = math.hypot((base * energy.kept + across) * per_x, 1 / math.sqrt(swept * mean + 1e-300))
    gain = 2 * max(energy.gain, 0.0) + swept * backwards
    inlet = swept * (1 + (2 * model.per_pair + model.per_rest + 1) ** 2)
    squares = gain * slope**2 + 2 * swept * slope * per_x + inlet * per_x**2
    linear = 2 * gain * base * slope + 4 * slope + 2 * swept * (base * per_x + slope) + 2 * inlet * per_x
    return base + slope * _largest_root(squares, linear, gain * base**2 + 4 * base + 2 * swept * base + inlet)


def steady_gains(model: Model, sealed: bool) -> Gains:
    problem, kappa, as_flux = model.problem, contraction(model.problem), _as_flux(model, sealed)
    held = held_faces(problem)
    for share in _SHARES if kappa > 0 and not problem.scheme.copying_axes else ():
        energy = Energy.of(kappa, share, max(less_damped_growth(problem, share), 0.0), problem.decay)
        if (most := min([by_diffusion(energy, as_flux), *(by_flow(model, energy, *face) for face in held)])) < math.inf:
            return energy.gains(most)
    energy = Energy.of(1 - slowest_relaxation(model.problem) ** 2, 0.5, 0.0, problem.decay)
    most = by_diffusion(energy, as_flux if as_flux < math.inf else 3 * _as_flux(model, True))
    return energy.gains(most)._replace(caveat=_UNPROVED)
