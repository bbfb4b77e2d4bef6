"""The ways in which a table holds a field: as a matrix, with or without labels, or with a row for each node."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.readers.wanted import Gridded, Wanted, axis_named, bare
from qlbm_tn.support.floats import Array

# Coordinates that are closer than this part of their span were rounded differently, and are the same.
_SAME_PLACE = 1e-7


class MisreadError(Exception):
    """Why one reading of a table fails, and how many rows it read first."""


class Table(NamedTuple):
    """``header`` has a name for each column, or none. ``note`` says what was passed over.

    ``doubts`` says, for some columns, why they cannot be used.
    """

    numbers: Array
    header: Sequence[str] = ()
    note: str = ""
    doubts: Mapping[int, str] = {}

    def require_numbers(self, columns: Iterable[int]) -> None:
        for column in filter(self.doubts.__contains__, columns):
            raise MisreadError(self.doubts[column], math.inf)


def of_frame(frame: Any) -> Table:
    """A DataFrame or a Series, as its CSV file would be read."""
    frame = frame.to_frame(frame.name or "values") if frame.ndim == 1 else frame
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    if any(axis_named(name) is not None for name in frame.columns):  # a column of text is only in the way
        frame = frame.select_dtypes(["number", "bool"])
    try:
        numbers = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise MisreadError(f"not all of its columns hold real numbers ({error}).", 0) from None
    index = frame.index.to_numpy(dtype=float) if frame.index.dtype.kind in "iuf" else np.arange(len(frame))
    rows = axis_named(frame.index.name)
    corner = "xyz"[rows] if rows is not None else "y" if axis_named(frame.columns.name) == 0 else ""
    return Table(np.column_stack([index, numbers]), [corner, *map(str, frame.columns)])


def arranged(table: Table, wanted: Wanted) -> Gridded:
    if columns := _named_columns(table, wanted):
        try:
            return _by_node(table, *columns, wanted)
        except MisreadError:
            if wanted.columns or table.numbers.shape != wanted.shape:
                raise
    try:
        return _as_matrix(table, wanted)
    except MisreadError:
        count, width = len(wanted.shape), table.numbers.shape[1]
        if not _has_a_row_for_each_node(table.numbers, wanted):
            raise
        if any(table.header) or width != count + wanted.count:
            values = ["phi"] if wanted.count == 1 else "uvw"[:count]
            names = ", ".join(f'"{name}"' for name in [*"xyz"[:count], *values])
            advice = f"Name its columns in their order, as in columns = [{names}], or list those to use."
            raise MisreadError(f"it seems to have a row for each node. {advice}", math.inf) from None
        return _by_node(table, range(count), range(count, width), wanted)


def _has_a_row_for_each_node(numbers: Array, wanted: Wanted) -> bool:
    """Whether its first columns are the coordinates of a whole grid."""
    count = len(wanted.shape)
    if numbers.shape[1] <= count or not np.isfinite(numbers[:, :count]).all():
        return False
    lines = [_lines(column)[0] for column in numbers.T[:count]]
    rising = count > 1 or np.allclose(np.diff(numbers[:, 0], 2), 0, atol=1e-3 * np.ptp(numbers[:, 0]) / len(numbers))
    return rising and math.prod(map(len, lines)) == len(numbers) > 1 and min(map(len, lines)) > 1


def _named_columns(table: Table, wanted: Wanted) -> tuple[list[int], list[int]] | None:
    """Those of the coordinates and those of the values, if the header or the key ``columns`` names them."""
    count, width, header, given = len(wanted.shape), table.numbers.shape[1], list(table.header), list(wanted.columns)
    picked = [_column(header, one, width) for one in given]
    if None in picked:
        indexed = bool(header) and not header[0] and len(given) == width - 1
        if len(given) + indexed != width or not all(isinstance(one, str) for one in given):
            has = f"its header has {', '.join(header)}" if header else "it has no header"
            raise MisreadError(f"columns = {given} does not fit it: it has {width} columns, and {has}.", width)
        header, picked = [""] * indexed + [str(one) for one in given], []
    chosen = [k for k in picked if k is not None]
    named = sorted((axis, k) for k, name in enumerate(header) if (axis := axis_named(name)) is not None)
    if len(chosen) == count + wanted.count:
        places = chosen[:count]
        return [k for _, k in named if k in places] if {k for _, k in named} >= {*places} else places, chosen[count:]
    places = [k for _, k in named if len(named) == count or np.ptp(table.numbers[:, k]) != 0]
    if len(places) != count:
        if given and count == 1 and len(chosen) == 1:
            return [], chosen
        if given:
            raise MisreadError(f"columns = {given} leaves open which hold {', '.join('xyz'[:count])}.", width)
        return None
    values = {name: k for k, name in enumerate(header) if name and axis_named(name) is None and bare(name) != "index"}
    values = {name: k for name, k in values.items() if not np.isnan(table.numbers[:, k]).all()} or values
    if chosen := [k for k in chosen if k not in places]:
        values = {header[k]: k for k in chosen}
    if not values:
        return None
    unasked = Wanted(wanted.name, wanted.shape, wanted.role, wanted.axis)
    if chosen and len(chosen) == wanted.count:
        return places, chosen
    return places, [values[name] for name in unasked.chosen(values, "columns")]


def _column(header: Sequence[str], name: str | int, width: int) -> int | None:
    if isinstance(name, int):
        return name if 0 <= name < width else None
    return next((k for k, own in enumerate(header) if bare(own) == bare(name)), None)


def _lines(column: Array) -> tuple[Array, Array]:
    """The different values in order, and the number of each row's among them."""
    values, numbers = np.unique(column, return_inverse=True)
    new = np.r_[True, np.diff(values) > _SAME_PLACE * np.ptp(values)]
    return values[new], (np.cumsum(new) - 1)[numbers]


def _by_node(table: Table, places: Sequence[int], values: Sequence[int], wanted: Wanted) -> Gridded:
    """A node that has no row is NaN."""
    numbers = table.numbers
    table.require_numbers([*places, *values])
    if not places:
        return _as_matrix(Table(numbers[:, list(values)]), wanted)
    if not np.isfinite(numbers[:, list(places)]).all():
        raise MisreadError("one of its coordinates is missing.", len(numbers))
    lines, nodes = zip(*(_lines(numbers[:, k]) for k in places), strict=True)
    shape = tuple(map(len, lines))
    if math.prod(shape) > 20 * len(numbers) and shape != wanted.shape:
        raise MisreadError("its points lie on no grid. Interpolate them to one first.", math.inf)
    if not wanted.fits(shape):
        advice = "To stretch it over the grid, set resample = true."
        raise MisreadError(f"its rows form a grid of shape {shape}: expected {wanted.shape}. {advice}", math.inf)
    wanted.admit(shape, copies=len(values))
    flat = np.ravel_multi_index(nodes, shape)
    if (counts := np.bincount(flat)).max() > 1:
        place = numbers[np.argmax(flat == counts.argmax()), list(places)].tolist()
        raise MisreadError(f"it has {counts.max()} rows for the point {place}. Keep one time or layer.", math.inf)
    grid = np.full((len(values), math.prod(shape)), np.nan)
    grid[:, flat] = numbers[:, list(values)].T
    return Gridded(grid.reshape(-1, *shape), lines)


def _counts(line: Array) -> bool:
    return len(line) > 0 and line[0] in (0, 1) and np.array_equal(line, line[0] + np.arange(len(line)))


def _as_numbers(names: Sequence[str]) -> Array | None:
    try:
        return np.array([name.replace(",", ".") for name in names], float)
    except ValueError:
        return None


def _as_matrix(table: Table, wanted: Wanted) -> Gridded:
    """A row is one x, unless the corner of the header says y. The shape settles whether bare counts are labels."""
    numbers, header, count = table.numbers, table.header, len(wanted.shape)
    table.require_numbers(table.doubts)
    rows, columns = None, _as_numbers(header[1:]) if header else None
    if header and numbers.shape[1] > 1 and (not header[0] or (columns is not None and len(columns) > 1)):
        rows, numbers = numbers[:, 0], numbers[:, 1:]
    turned = rows is not None and axis_named(header[0]) == 1
    bare_forms = [numbers]
    if rows is None:
        top, side = len(numbers) > 1 and not header, numbers.shape[1] > 1 and _counts(numbers[:, 0])
        bare_forms += [numbers[:, 1:]] * side + [numbers[1:]] * (top and _counts(numbers[0]))
    for form in [form.T if turned else form for form in bare_forms]:
        if (shape := wanted.trimmed(form.shape)) == wanted.shape:
            break
    else:
        form = numbers.T if turned else numbers
        shape = wanted.trimmed(form.shape)
        if len(bare_forms) > 1 and wanted.resample and count == 2:
            raise MisreadError("its first row or column counts up, and may be labels. Save it without them.", math.inf)
        if not wanted.fits(shape) or _has_a_row_for_each_node(table.numbers, wanted):
            raise MisreadError(table.note + _misfit(numbers.shape, wanted), len(numbers))
    places = [rows, columns if rows is not None else None][:: -1 if turned else 1]
    wanted.admit(shape)
    lines = [line for line, n in zip(places, form.shape, strict=True) if n > 1 or count > 1]
    return Gridded(form.reshape(1, *shape), lines)


def _misfit(found: tuple[int, ...], wanted: Wanted) -> str:
    start = f"{found[0]} rows of {found[1]} numbers do not fit shape {wanted.shape}."
    if len(wanted.shape) > 2:
        return f"{start} A table of three axes needs a row for each node, with the columns x, y and z."
    if found[::-1] == wanted.shape:
        return f"{start} Transpose it: a row is one x."
    return f"{start} A row is one x. To stretch it over the grid, set resample = true."
