"""How to solve a problem, and which numbers to read: the ``[solver]`` table, and the arguments that override it."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any

import msgspec
import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.support import values
from qlbm_tn.support.floats import ROUNDOFFS
from qlbm_tn.support.values import Finite, Positive, read, read_choice, read_count, read_point, read_table, refusal

MOST_QUANTITIES = 1000
KINDS = ("at", "mean", "integral", "flux")
FACES = tuple(axis + side for axis in "xyz" for side in "-+")

Asked = dict[str, dict[str, Any]]
MOST_SNAPSHOTS, MOST_PROBES = 2**22, 1000
ENCODINGS = ("tight", "smooth", "paper")
AMPLIFICATIONS = ("none", "auto", "recurrence", "singular-values")

_Fraction = Annotated[float, msgspec.Meta(gt=0, lt=1)]


def read_quantities(key: str, table: object) -> Asked:
    if not isinstance(table, Mapping) or len(table) > MOST_QUANTITIES:
        example = '{ well = { at = [3, 1] }, heat = { flux = "x+" } }'
        raise refusal(key, table, f"expected a table of up to {MOST_QUANTITIES} names, such as {example}.")
    for name in table:
        if not (isinstance(name, str) and name == name.strip() and name.isprintable() and 0 < len(name) <= 100):
            raise InputError(f"{key} has the name {name!r:.110}: expected one line of text, with no space at its ends.")
    return {name: _read_quantity(f"{key}.{name}", given) for name, given in table.items()}


def _read_quantity(key: str, given: object) -> dict[str, Any]:
    table = read_table(key, given, (*KINDS, "between"))
    if len(kinds := [kind for kind in KINDS if kind in table]) != 1:
        raise refusal(key, given, f"expected exactly one of the keys {', '.join(KINDS)}.")
    kind, value = kinds[0], values.plain(table[kinds[0]])
    if "between" in table and kind != "flux":
        raise InputError(f'{key} has "between", which is for a flux. For the field in a box, use "mean".')
    if kind == "at":
        return {kind: read_place(f"{key}.at", value)}
    if kind == "mean":
        return {kind: read_box(f"{key}.mean", value)}
    if kind == "integral":
        expected = 'an expression, such as "x^2" or "1"'
        return {kind: value if isinstance(value, str) else repr(read(f"{key}.integral", value, Finite, expected))}
    between = {"between": read_box(f"{key}.between", table["between"])} if "between" in table else {}
    face = value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value
    return {kind: read_choice(f"{key}.flux", face, (*FACES, "obstacle")), **between}


def read_place(key: str, place: Any) -> list[float]:
    """A point with any number of axes."""
    return read_point(key, place, len(place) if isinstance(place, list | tuple | np.ndarray) else 1)


def read_box(key: str, table: object) -> dict[str, list[float]]:
    """The two ends on some of the axes."""
    box = {}
    for axis, given in read_table(key, table, list("xyz")).items():
        if not isinstance(ends := values.plain(given), list | tuple) or len(ends) != 2:
            raise refusal(f"{key}.{axis}", given, "expected its two ends, such as [1.5, 2.5].")
        box[axis] = read_point(f"{key}.{axis}", ends, 2)
        if not box[axis][0] < box[axis][1]:
            raise refusal(f"{key}.{axis}", given, "the first end must lie below the second.")
    return box


@dataclasses.dataclass(frozen=True)
class Settings:
    """The solver's settings. ``simulate`` describes each in full.

    Attributes:
        epsilon: the error budget.
        method: the method, or "auto".
        device: the device, or "auto".
        max_bond: a cap on the bond dimension, or None.
        strict: whether a missed budget raises an error.
        snapshots: steps whose solution is kept.
        max_memory: the GiB that a run may fill.
        encoding: the block encoding of a step.
        amplification: how the paper's encoding is amplified.
        dtype: the precision of a GPU's steps.
        relative_to: what ``epsilon`` is relative to.
        probes: places at which the field is recorded.
        max_seconds: the longest estimate for which a run starts, or None for a year.
        quantities: the numbers that are wanted, by their names.
        grid_check: whether coarser grids are run too.
    """

    epsilon: float = 1e-6
    method: str = "auto"
    device: str = "auto"
    max_bond: int | None = None
    strict: bool = True
    snapshots: tuple[int, ...] = ()
    max_memory: float = 3.0
    encoding: str = "tight"
    amplification: str = "none"
    dtype: str = "float64"
    relative_to: str = "input"
    probes: tuple[tuple[float, ...], ...] = ()
    max_seconds: float | None = None
    quantities: Asked = dataclasses.field(default_factory=dict, hash=False)
    grid_check: bool = False

    @property
    def keeps_series(self) -> bool:
        """Whether the run is read as it goes, and not only at its end."""
        return bool(self.probes or self.quantities)

    def updated(self, table: object, prefix: str = "") -> "Settings":
        """Change some settings.

        Args:
            table: their new values by name. A value of None changes nothing.
            prefix: what an error puts before a name.

        Returns:
            New settings.

        Raises:
            InputError: for an unknown name or a bad value.
        """
        names = [field.name for field in dataclasses.fields(self)]
        given = {name: value for name, value in read_table("solver", table, names).items() if value is not None}
        return dataclasses.replace(self, **{name: _read(name, prefix + name, value) for name, value in given.items()})

    def require_snapshots_within(self, steps: int) -> None:
        """Check the snapshots against the length of a run.

        Args:
            steps: that length.

        Raises:
            InputError: if a snapshot lies beyond it.
        """
        if self.snapshots and self.snapshots[-1] > steps:
            raise refusal("snapshots", list(self.snapshots), f"the run ends at step {steps}. Choose steps up to that.")


def _read(name: str, key: str, value: Any) -> Any:
    match name:
        case "epsilon":
            return read(key, value, _Fraction, "a number between 0 and 1, such as 1e-6")
        case "method":
            return read_choice(key, value, ["auto", *METHODS])
        case "relative_to":
            return read_choice(key, value, ("input", "result", "quantities"))
        case "encoding":
            return read_choice(key, value, ENCODINGS)
        case "amplification":
            return AMPLIFICATIONS[value] if isinstance(value, bool) else read_choice(key, value, AMPLIFICATIONS)
        case "dtype":
            named = value.__name__ if isinstance(value, type) else str(value)
            return read_choice(key, named, ROUNDOFFS)
        case "device":
            return read(key, value, str, '"cpu", "cuda", "cuda:N" or "auto"').strip().lower()
        case "max_bond":
            return read_count(key, value, 1)
        case "max_memory":
            return read(key, value, Positive, "a number of GiB above 0")
        case "max_seconds":  # a file holds no infinity
            return read(key, 1e300 if value == math.inf else value, Positive, "a number of seconds above 0")
        case "strict" | "grid_check":
            return read(key, value, bool, "true or false")
        case "quantities":
            return read_quantities(key, value)
        case "probes":
            return _read_probes(key, value)
    if isinstance(value, str | dict) or not isinstance(value, Iterable):
        raise refusal(key, value, "expected a list of steps.")
    steps = value[: MOST_SNAPSHOTS + 1] if isinstance(value, range) else [*itertools.islice(value, MOST_SNAPSHOTS + 1)]
    if len(steps) > MOST_SNAPSHOTS:
        raise InputError(f"{key} lists more than {MOST_SNAPSHOTS:,} steps, and each is kept in memory. Choose fewer.")
    return tuple(sorted({read_count(f"{key}[{index}]", step, 0) for index, step in enumerate(steps)}))


def _read_probes(key: str, value: Any) -> tuple[tuple[float, ...], ...]:
    places = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(places, list | tuple) or len(places) > MOST_PROBES:
        raise refusal(key, value, f"expected a list of up to {MOST_PROBES} places, such as [[10, 4], [50, 4]].")
    return tuple(tuple(read_place(f"{key}[{index}]", place)) for index, place in enumerate(places))
