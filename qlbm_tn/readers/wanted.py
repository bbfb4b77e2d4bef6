"""What a case wants from a file, and the checks that every format makes before it reads its data."""

import math
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory

Shape = tuple[int, ...]

_VELOCITIES = [
    ("u", "v", "w"),
    *([f"{stem}{axis}" for axis in "xyz"] for stem in ("u", "v", "u_", "v_", "velocity_", "vel_")),
    *([f"{stem}{axis}" for axis in "012"] for stem in ("velocity:", "u:", "velocity_")),
]
_BESIDE_PHI = re.compile(r"f\d|absolute_error_bound|step")  # in our own exports
_AXES = (
    ("x", "lon", "longitude", "easting", "points:0"),
    ("y", "lat", "latitude", "northing", "points:1"),
    ("z", "depth", "height", "level", "lev", "points:2"),
)


class Gridded(NamedTuple):
    """``values`` is indexed [component, x, y, z]. ``places`` holds the coordinates of each axis that states any.

    With ``masked``, the solid phase has already been picked out. ``labelled`` axes have names. Components that lie on
    different places are each in ``staggered``, and ``places`` are then those of the centres of their cells.
    ``times`` are those of all the frames of the file, in the ``time_unit`` if it states one.
    """

    values: Array
    places: Sequence[Array | None] = ()
    masked: bool = False
    labelled: bool = False
    staggered: Sequence["Gridded"] = ()
    times: Sequence[float] = ()
    time_unit: str = ""


def bare(name: object) -> str:
    """A name in lower case, without a unit in brackets."""
    return re.sub(r"\s*[(\[].*[)\]]$", "", str(name).strip()).lower()


def axis_named(name: object) -> int | None:
    return next((axis for axis, names in enumerate(_AXES) if bare(name) in names), None)


@dataclass(frozen=True)
class Wanted:
    """The members from ``dataset`` on are the keys of the entry.

    Attributes:
        name: what messages call the file.
        shape: the grid's.
        role: "obstacle", "velocity" or "field".
        axis: the one component of a velocity that is wanted, if not all of them are.
        holes: whether values may be missing, because the case has obstacles.
        lengths: the sides of the grid, in a physical case.
        x_last: whether axes that say nothing are more likely in the order z, y, x.
    """

    name: str
    shape: Shape
    role: str = "field"
    axis: int | None = None
    holes: bool = False
    lengths: tuple[float, ...] = ()
    x_last: bool = False
    dataset: str | None = None
    columns: Sequence[str | int] = ()
    solid: str | Sequence[float] | None = None
    frame: int | None = None
    resample: bool | str = False
    axes: Sequence[str] = ()
    select: Mapping[str, float | str] | None = None

    @property
    def count(self) -> int:
        """The number of components."""
        return len(self.shape) if self.role == "velocity" and self.axis is None else 1

    def fits(self, shape: Shape) -> bool:
        """An axis that is resampled needs two values."""
        if not self.resample or len(shape) != len(self.shape):
            return shape == self.shape
        return all(own >= min(length, 2) for own, length in zip(shape, self.shape, strict=True))

    def admit(self, shape: Shape, dtype: Any = float, copies: int = 1, described: str = "") -> None:
        """Refuse values of this type on a grid of this shape, unless they can be used."""
        if np.dtype(dtype).kind not in "biuf":
            expected = "expected real numbers. Objects are never unpickled."
            raise InputError(f"{self.name} holds values of type {dtype}: {expected}")
        if not self.fits(shape):
            advice = " Transpose it." * (shape[::-1] == self.shape)
            stretches = len(shape) == len(self.shape) and not self.resample
            advice = advice or " To stretch it over the grid, set resample = true." * stretches
            found = described or f"has shape {shape}"
            raise InputError(f"{self.name} {found}: expected shape {self.shape}, indexed [x, y, z].{advice}")
        size = 24 * copies * max(math.prod(shape), 0 if self.resample == "smooth" else math.prod(self.shape))
        remedy = 'Set resample = "smooth".' if self.resample is True and self.role != "obstacle" else ""
        require_memory(size, self.name, remedy or "Write the field as an expression.")

    def trimmed(self, shape: Shape) -> Shape:
        """Without the axes of length 1 that the grid does not have."""
        kept = list(shape)
        while len(kept) > len(self.shape) and 1 in kept and tuple(kept) != self.shape:
            rest = [tuple(kept[:k] + kept[k + 1 :]) for k, length in enumerate(kept) if length == 1]
            kept = list(self.shape if self.shape in rest else rest[-1])
        return tuple(kept)

    def plain(self, shape: Shape, dtype: Any, read: Callable[[], Array]) -> Array:
        """An array that says nothing about its axes. The components of a velocity may come first or last."""
        count = len(self.shape)
        forms = [(None, self.trimmed(shape))]
        if self.role == "velocity" and len(shape) == count + 1:
            vectors = [(end, rest) for end, rest in ((0, shape[1:]), (-1, shape[:-1])) if shape[end] == count]
            forms = [*vectors, *forms] if count > 1 else [*forms, *vectors]  # type: ignore[list-item]
        exact = [form for form in forms if form[1] == self.shape]
        end, grid = (exact or forms)[0]
        if not exact and self.resample and count > 1 and len(forms) == 3:
            raise InputError(f"{self.name} has shape {shape}: components may be first or last. Give a file for each.")
        self.admit(grid, dtype, 1 if end is None else count, f"has shape {shape}")
        return read().reshape(1, *grid) if end is None else np.moveaxis(read(), end, 0)

    def chosen(self, names: Collection[str], key: str = "dataset") -> list[str]:
        """Which of the file's arrays to read. Where it has to be told, the message names ``key``."""
        listed = ", ".join(list(names)[:12]) or "none"
        if asked := [*map(str, self.columns)] or ([] if self.dataset is None else [self.dataset]):
            found = [_matching(names, name) for name in asked]
            if None not in found:
                return [str(name) for name in found]
            raise InputError(f'{self.name} has no "{asked[found.index(None)]}". It holds these arrays: {listed}.')
        if len(names) == 1:
            return list(names)
        if self.role == "velocity" or self.solid == "missing":
            axes = range(self.count) if self.axis is None else [self.axis]
            components = [[row[axis] for axis in axes] for row in _VELOCITIES]
            for spelt in [*components, ["velocity"], ["u"] * (not self.axis)]:
                if spelt and None not in (found := [_matching(names, name) for name in spelt]):
                    return [str(name) for name in found]
        if self.role != "velocity" and [name for name in names if not _BESIDE_PHI.fullmatch(name)] == ["phi"]:
            return ["phi"]
        several = ', or its components with columns = ["...", "..."]' * (self.count > 1)
        raise InputError(f'{self.name} holds these arrays: {listed}. Name one of them with {key} = "..."{several}.')

    def one_frame(self, count: int, what: str) -> int:
        """Which of ``count`` pages or times to read."""
        if self.frame is None and count > 1 and self.solid != "missing":
            raise InputError(f"{self.name} has {count} {what}. Choose one with frame = 0, or frame = -1 for the last.")
        if not -count <= (self.frame or 0) < count:
            raise InputError(f"{self.name} has {count} {what}, so it has no frame = {self.frame or 0}.")
        return (self.frame or 0) % count

    def takes_no(self, *keys: str, because: str) -> None:
        for key in keys:
            if getattr(self, key) not in (None, ()):
                raise InputError(f"{self.name} {because}, so leave out {key} = {getattr(self, key)!r}.")


def _matching(names: Collection[str], wanted: str) -> str | None:
    found = [name for name in names if name == wanted] or [n for n in names if bare(n) == bare(wanted.strip("/"))]
    return found[0] if len(found) == 1 else None


def together(parts: Sequence[Gridded], wanted: Wanted) -> Gridded:
    """The arrays of several components as one."""
    first = parts[0]
    lines = [[part.places[axis] for part in parts] for axis in range(min(len(part.places) for part in parts))]
    stated = len(lines) == len(wanted.shape) and all(line is not None for own in lines for line in own)
    if stated and not all(np.array_equal(line, own[0]) for own in lines for line in own):  # type: ignore[arg-type]
        # On each axis, a component along another one lies at the centres.
        return first._replace(places=[own[axis == 0] for axis, own in enumerate(lines)], staggered=parts)
    if len({part.values.shape for part in parts}) > 1:
        raise InputError(f"the components in {wanted.name} differ in shape. Give a file entry for each.")
    return first if len(parts) == 1 else first._replace(values=np.concatenate([part.values for part in parts]))
