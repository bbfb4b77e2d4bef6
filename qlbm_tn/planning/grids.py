"""How far a result is from the differential equation, estimated from two coarser grids, and which grid to try next.

docs/quantities.md explains the estimate, which is Richardson's with Roache's factor of safety.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import AccuracyWarning, Error, InputError, warn
from qlbm_tn.problem.free_grid import can_leap
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.regridding import regridded
from qlbm_tn.problem.settings import Settings
from qlbm_tn.results.result import Result
from qlbm_tn.support.floats import Array, norm
from qlbm_tn.tensor.kronecker import along_each

Solve = Callable[[Problem, Settings], Result]

_SAFETY, _UNEVEN_SAFETY = 1.25, 3.0
# Differences that fall more slowly than this power of the cell size are taken not to fall at all.
_LEAST_ORDER = 0.15
# The coarser grids keep tau if their lattice speed then stays below this part of its limit.
_MOST_SPEED = 0.6
_SAMPLES = 1024
_ADVICE = {
    "diverges": "The equation gives it no finite value, as for a flux next to a jump between two fixed values.",
    "does not settle": "The grid may be too coarse for it, so its grid_error is only a rough guess.",
}
# A grid that we choose has no longer axis than this, and on nodes takes at least these bytes for each.
_LONGEST, _BYTES_A_NODE = 2**28, 150


def coarser_shapes(problem: Problem) -> list[tuple[int, ...]]:
    """About a half and a quarter of its own, in exactly its proportions."""
    if (common := math.gcd(*problem.shape)) < 4 or not problem.steps:
        raise InputError(
            f"grid_check needs a run of some steps, and two coarser grids in the proportions of {list(problem.shape)}. "
            "Choose a shape whose axes all divide by 4."
        )
    return [tuple(length // common * round(common / part) for length in problem.shape) for part in (2, 4)]


class Trend(NamedTuple):
    """An estimate of the error on the finest grid, the order that it took, and what is wrong, if anything is."""

    error: float
    order: float
    fault: str | None = None


def trend(fine: float, coarse: float, ratio: float, highest: float, noise: float) -> Trend:
    """From the change between the two finer grids and that between the two coarser, which ``noise`` could explain."""
    order = math.log(abs(coarse / fine), ratio) if fine and coarse else math.inf if coarse else 0.0
    if order < _LEAST_ORDER and abs(fine) > noise and fine * coarse > 0 and order > -_LEAST_ORDER - 0.5:
        return Trend(math.inf, 0.0, "diverges")
    if order < _LEAST_ORDER or fine * coarse < 0:
        fault = "does not settle" if order < _LEAST_ORDER and abs(fine) > noise else None
        safety = _UNEVEN_SAFETY if fault else _SAFETY
        return Trend(safety * max(abs(fine), abs(coarse) / ratio) / (ratio - 1), 1.0, fault)
    gain = ratio ** (order := min(order, highest))
    return Trend(_SAFETY * max(abs(fine), abs(coarse) / gain) / (gain - 1), order)


def _interpolate(result: Result, lines: Sequence[Array], cells: int) -> Array:
    """phi on the mesh of these places, in cells of a grid with so many along x. It is NaN next to an obstacle.

    The interpolation is cubic, since the error of a linear one would be of the order of that which is measured.
    """
    shape, stencils, matrices = result.problem.shape, [], {}
    for axis, (line, length) in enumerate(zip(lines, shape, strict=True)):
        places, count = line * (shape[0] / cells) - 0.5, min(length, 4)
        first = np.clip(np.floor(places) - 1, 0, length - count)
        stencils.append((first[:, None] + np.arange(count)).ravel())
        weights = np.vander(places - first, count) @ np.linalg.inv(np.vander(np.arange(count), count))
        matrices[axis] = (np.eye(len(line))[:, :, None] * weights[:, None]).reshape(len(line), -1)
    nodes = np.stack(np.meshgrid(*stencils, indexing="ij"), axis=-1)
    values = result.phi.at(nodes.reshape(-1, len(shape))).reshape(nodes.shape[:-1])
    near = along_each({axis: abs(own) for axis, own in matrices.items()}, 1.0 * (values == 0)) > 0
    return np.where(near & bool(result.problem.obstacle), np.nan, along_each(matrices, values))


def _sampled_fields(results: Sequence[Result]) -> Array:
    """(result, place): phi at some nodes of the coarsest grid, where the field is and no grid has an obstacle."""
    fine, coarsest = results[0], min(results, key=lambda result: result.problem.shape[0])
    ratio, count = fine.problem.shape[0] / coarsest.problem.shape[0], round(_SAMPLES ** (1 / len(fine.problem.shape)))
    spans = fine.phi.support(1e-4) if fine.phi.norm() else [slice(0, 1)] * len(fine.problem.shape)
    lines = [(np.unique(np.linspace(span.start, span.stop - 1, count) // ratio) + 0.5) * ratio for span in spans]
    found = np.array([_interpolate(result, lines, fine.problem.shape[0]).ravel() for result in results])
    return found[:, ~np.isnan(found).any(axis=0)]


def _coarser_runs(result: Result, solve: Solve) -> list[Result]:
    """On the two grids. If they could not keep tau, a third has shorter steps, to show the error of the Mach number."""
    problem, shapes = result.problem, coarser_shapes(result.problem)
    settings = replace(result.settings, strict=False, snapshots=(), probes=(), grid_check=False)
    speed = max(span.speed for span in problem.velocity_ranges) * (1 + bool(problem.lattice.diagonal_weight))
    ratios = [problem.shape[0] / shape[0] for shape in shapes]
    power = 2 if speed * ratios[1] < _MOST_SPEED * problem.lattice.speed_limit else 1
    runs = [(shape, ratio**power) for shape, ratio in zip(shapes, ratios, strict=True)]
    if power == 1 and not (problem.steady_state and problem.magic == 0.25):
        runs.append((shapes[0], ratios[0] / 2))
    with warnings.catch_warnings(action="ignore"):
        cases = [regridded(problem, settings.quantities, *run) for run in runs]
        found = [solve(case, replace(settings, quantities=asked)) for case, asked in cases]
    if any(one.step < one.problem.steps for one in found):
        raise InputError("a run stopped before its last step")
    return found


class GridCheck(NamedTuple):
    """The trend of phi, which is relative, and that of each quantity."""

    field: Trend
    quantities: dict[str, Trend]

    @staticmethod
    def of(result: Result, solve: Solve) -> "GridCheck":
        try:
            runs = [result, *_coarser_runs(result, solve)]
        except Error as error:
            unknown = Trend(math.inf, 2.0, f"could not be compared, as a coarser grid failed: {str(error).rstrip('.')}")
            return GridCheck(unknown, dict.fromkeys(result.quantities, unknown._replace(fault=None)))
        ratio = math.sqrt(result.problem.shape[0] / runs[2].problem.shape[0])
        highest = 2.0 - bool(result.problem.obstacle)

        def of_values(changes: Sequence[float], noise: float) -> Trend:
            found = trend(changes[0], changes[1], ratio, highest, noise)
            # Halving the time step takes three quarters off the error that the Mach number makes.
            return found._replace(error=found.error + _SAFETY * 4 / 3 * sum(map(abs, changes[2:])))

        def of_quantity(name: str) -> Trend:
            own = [run.quantities[name] for run in runs]
            changes = [own[0].value - own[1].value, *(own[1].value - other.value for other in own[2:])]
            return of_values(changes, own[0].bound + own[1].bound)

        fine, middle, *others = _sampled_fields(runs)
        changes = [norm(middle - other) / (norm(fine) or 1.0) for other in (fine, *others)]
        field = of_values(changes, result.relative_error_bound + runs[1].relative_error_bound)
        return GridCheck(field, {name: of_quantity(name) for name in result.quantities})

    def applied(self, result: Result) -> Result:
        """The result with these estimates, and with a warning of each fault."""
        named = {"the field": self.field} | {f'the quantity "{name}"': own for name, own in self.quantities.items()}
        for name, (_, _, fault) in named.items():
            if fault:
                warn(f"on finer and finer grids, {name} {fault}. {_ADVICE.get(fault, '')}".strip(), AccuracyWarning)
        found = {n: replace(one, grid_error=self.quantities[n].error) for n, one in result.quantities.items()}
        orders = {"grid_orders": {name: own.order for name, own in self.quantities.items()}}
        return replace(result, quantities=found, grid_error=self.field.error, details=result.details | orders)

    def excesses(self, result: Result) -> Iterator[tuple[float, float]]:
        """For each relative error that is above epsilon, how many times it is, and its order."""
        own = [(one, self.quantities[name]) for name, one in result.quantities.items() if one.relative_bound < 1]
        errors = [(found.error / abs(one.value), found.order) for one, found in own if one.value]
        errors += [self.field[:2]] * (result.settings.relative_to != "quantities")
        return ((error / result.settings.epsilon, order) for error, order in errors if error > result.settings.epsilon)

    def finer_shapes(self, result: Result) -> Iterator[tuple[int, ...]]:
        """The grid that should bring those errors within epsilon, and then ever smaller ones that are still finer."""
        problem, settings = result.problem, result.settings
        wanted = [excess ** (1 / max(order, 0.5)) for excess, order in self.excesses(result) if order]
        leaps = can_leap(problem, settings)
        factor = 2 ** math.ceil(math.log2(min(1.1 * max(wanted), 256 if leaps else 8))) if wanted else 1
        while factor > 1:
            shape, factor = tuple(length * factor for length in problem.shape), factor // 2
            if max(shape) <= _LONGEST and (leaps or _BYTES_A_NODE * math.prod(shape) <= settings.max_memory * 2**30):
                yield shape
