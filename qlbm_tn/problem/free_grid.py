"""The grids of a physical case that has left ``shape`` out."""

import math
from collections.abc import Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

from qlbm_tn.errors import AccuracyWarning, InputError, warn
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.scheme import Feature
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import Formula
from qlbm_tn.support.values import plain, read_point, refusal

# The lengths are fitted by whole numbers of cells, with up to this many on the shortest axis.
_MOST_CELLS = 256
# The first grid has this many nodes on its shortest axis, and a cell Peclet number below this, as far as its size
# allows. A leap costs the same on any grid, but its rounding grows with the longest axis.
_LEAP_NODES, _LEAP_PECLET, _LEAP_LONGEST = 2**14, 0.05, (2**12, 2**22)
_ROUNDING_A_NODE = 2.5e-10  # of a quantity in a steady channel, for each node of its length
_NODES, _PECLET, _MOST_NODES = (256, 64, 32), 1.0, 2**18


class FreeGrid(NamedTuple):
    """The case as it was given, and the coarsest grid of its proportions. Any other is a whole multiple of that."""

    case: Mapping[str, Any]
    folder: Path
    base: tuple[int, ...]

    @staticmethod
    def of(case: Mapping[str, Any], folder: Path) -> "FreeGrid":
        if (given := plain(case.get("length"))) is None:
            raise InputError('the case has no "shape". Give one, or give "length" to have the grid chosen for it.')
        lengths = read_point("length", given, len(given) if isinstance(given, list | tuple) else 1)
        if not 0 < len(lengths) <= 3 or min(lengths) <= 0 or max(lengths) > 2**20 * min(lengths):
            raise refusal("length", given, "expected one to three lengths above 0, within a factor of a million.")
        ratios = [Fraction(length / min(lengths)) for length in lengths]

        def misfit(cells: int) -> float:
            return float(max(abs(round(cells * ratio) / (cells * ratio) - 1) for ratio in ratios))

        cells = min(range(1, _MOST_CELLS + 1), key=lambda count: max(misfit(count), 1e-10))
        base = tuple(round(cells * ratio) for ratio in ratios)
        if misfit(cells) > 1e-10:
            lengths = [count * min(lengths) / cells for count in base]
            warn(f"without a shape, cells are square, so length = {given} is taken as {lengths}.", AccuracyWarning)
        given = {"length": lengths, "collision": case.get("collision") or "trt"}
        return FreeGrid({**case, **given}, folder, tuple(4 * count for count in base))

    def scaled(self, factor: float) -> tuple[int, ...]:
        """The next grid from ``factor`` times the coarsest on."""
        return tuple(count << max(math.ceil(math.log2(factor) - 1e-9), 0) for count in self.base)

    def first_shape(self, sample: Any, settings: Settings) -> tuple[int, ...]:
        """From the problem on any grid."""
        peclet = sample.regime.cell_peclet * sample.shape[0] / self.base[0]
        if can_leap(sample, settings):
            wanted = max(_LEAP_NODES / min(self.base), peclet / _LEAP_PECLET)
            most = min(max(settings.epsilon / _ROUNDING_A_NODE, _LEAP_LONGEST[0]), _LEAP_LONGEST[1]) / max(self.base)
        else:
            wanted = max(_NODES[len(self.base) - 1] / min(self.base), peclet / _PECLET)
            most = (_MOST_NODES / math.prod(self.base)) ** (1 / len(self.base))
        return self.scaled(min(wanted, most))


def can_leap(problem: Any, settings: Settings) -> bool:
    """Whether its features and its formulas let it leap on a grid of any size."""
    entries = *problem.velocity, *problem.initial, *problem.source, *(problem.medium.sources if problem.medium else ())
    lacking = problem.scheme.beyond(METHODS["leap"].features - {Feature.D2Q9})
    return settings.method in ("auto", "leap") and not lacking and all(isinstance(entry, Formula) for entry in entries)
