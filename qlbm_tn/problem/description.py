"""What is said of a case: its dimensionless numbers, the doubts that they raise, and its parts in a few words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from qlbm_tn.problem.medium import PROPERTIES
from qlbm_tn.problem.sources import Source
from qlbm_tn.problem.units import units_table

HIGH_MACH = 0.3
_MOST_ENTRIES = 4


class Regime(NamedTuple):
    """The dimensionless numbers of a case. The speed is that of a uniform flow, or else the largest component.

    Attributes:
        tau: the relaxation time. Where it varies, it is the largest, or under TRT with magic 1/4 a middle one.
        peclet: the speed times the longest axis, over the diffusivity.
        cell_peclet: the same for one cell.
        mach: the speed over the lattice's speed of sound.
    """

    tau: float
    peclet: float
    cell_peclet: float
    mach: float

    def doubts(self) -> list[str]:
        """Rules of thumb. The error bound is against the LBM, and holds regardless."""
        found = []
        if self.mach > HIGH_MACH:
            weak = f"diffusion along the flow is about {self.mach**2:.0%} too weak"
            found.append(f"the Mach number is {self.mach:.2g}, so {weak}. Use more steps or a smaller tau.")
        if self.cell_peclet > 10:
            number = f"the cell Peclet number is {self.cell_peclet:.3g}"
            found.append(f"{number}, so steep fronts will oscillate. Use a finer grid.")
        if self.tau > 2:
            found.append(f"tau is {self.tau:.3g}, so populations fly several cells between collisions. Use more steps.")
        return found


def grid_rows(problem: Any, steps: int) -> Iterator[tuple[str, str]]:
    """For a run of so many steps."""
    regime, units = problem.regime, problem.units
    yield "grid", f"{' x '.join(map(str, problem.shape))}, {problem.lattice.name}, tau {problem.tau:g}"
    yield "flow", f"Peclet {regime.peclet:.4g}, cell Peclet {regime.cell_peclet:.3g}, Mach {regime.mach:.3g}"
    if units:
        sizes = ", ".join(f"{name} {size:.6g}" for name, size in units_table(problem.spacing, units.dt).items())
        yield "units", sizes + f", time {units.dt * steps:.6g}" * (not problem.steady_state)
    if problem.fits:
        yield "smooth fits", ", ".join(f"{key} is {misfit:.2g} from its file" for key, misfit in problem.fits.items())
    if problem.steady_state:
        yield "steady state", f"under TRT with magic {problem.magic:g}" if problem.magic else "under BGK"
    else:
        yield "steps", f"{steps}" + f" of {problem.steps}" * (steps < problem.steps)


def _named(source: Source) -> str:
    given = source.given
    if isinstance(given, dict):
        given = given.get("expression") or given.get("kind") or f"values at {len(given['times'])} times"
    if isinstance(given, str | int | float):
        return str(given) if len(str(given)) <= 60 else f"{str(given)[:57]}..."
    return f"the function {getattr(given, '__name__', '')}".strip() if callable(given) else "values at each node"


def _listed(sources: Sequence[Source]) -> str:
    more = len(sources) - _MOST_ENTRIES
    return "; ".join(map(_named, sources[:_MOST_ENTRIES])) + f"; and {more} more" * (more > 0)


def case_rows(problem: Any) -> Iterator[tuple[str, str]]:
    yield from grid_rows(problem, problem.steps)
    rules = [["/".join(part.face.rule for part in one.parts) or one.rule for one in pair] for pair in problem.boundary]
    yield "faces", "; ".join(f"{'xyz'[axis]} {' and '.join(dict.fromkeys(pair))}" for axis, pair in enumerate(rules))
    for key in ("velocity", "initial", "source", "obstacle"):
        if sources := getattr(problem, key):
            yield key, _listed(sources)
    if medium := problem.medium:
        if len(medium.layers) > 1:
            yield "material", _listed([where for where, _ in medium.layers[1:]])
        for name, low, high in zip(PROPERTIES, medium.ranges[::2], medium.ranges[1::2], strict=True):
            if low < high:
                yield name, f"{low:.3g} to {high:.3g}, in nodes and steps"
    if problem.decay and not (medium and medium.has_varying_decay):
        yield "decay", f"{problem.decay:.6g} a step"
