"""A result for other tools: a window of it, or averages over blocks, as VTK, NumPy or xarray data."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.errors import require_extra
from qlbm_tn.problem.units import Units
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory
from qlbm_tn.support.values import read, refusal
from qlbm_tn.writers import vtk
from qlbm_tn.writers.atomic import replacing, replacing_together, require_ending, require_not_input, require_writable

export_format = functools.partial(require_ending, endings=("pvd", "vti", "npy", "nc", "csv"), doing="export to")


@dataclass(frozen=True)
class Selection:
    blocks: tuple[int, ...]  # nodes to a value, on each axis
    cells: tuple[range, ...]  # which of those values
    populations: bool

    @staticmethod
    def read(result: Snapshot, window: Any = None, coarsen: Any = 1, populations: bool = False) -> "Selection":
        """A window is widened to whole blocks."""
        shape = result.problem.shape
        parts = [slice(None)] * len(shape) if window is None else [window] if isinstance(window, slice) else window
        try:
            ranges = [range(length)[part] for length, part in zip(shape, parts, strict=True)]
            valid = all(len(nodes) and nodes.step == 1 for nodes in ranges)
        except (TypeError, ValueError, IndexError):
            valid = False
        if not valid:
            remedy = f"expected one slice for each axis, with no stride, inside the shape {shape}."
            raise refusal("window", window, remedy)
        blocks = result.phi.block_sides(coarsen, "coarsen")
        cells = [range(nodes.start // side, -(-nodes.stop // side)) for nodes, side in zip(ranges, blocks, strict=True)]
        return Selection(tuple(blocks), tuple(cells), read("populations", populations, bool, "true or false"))

    def fields(self, snapshot: Snapshot, copies: int = 1) -> dict[str, Array]:
        found = {"phi": snapshot.phi}
        found |= {f"f{i}": snapshot.population(i) for i in range(snapshot.problem.lattice.size * self.populations)}
        shape = tuple(map(len, self.cells))
        size = 32 * copies * len(found) * math.prod(shape)
        require_memory(size, f"exporting shape {shape}", "Choose a window, or coarsen it.")
        cuts = tuple(slice(cells.start, cells.stop) for cells in self.cells)
        return {name: (f.coarsen(self.blocks) if max(self.blocks) > 1 else f)[cuts] for name, f in found.items()}

    def geometry(self, result: Snapshot) -> tuple[list[float], list[float]]:
        """The middle of the first block, and the spacing. Both are physical if the case was."""
        axes = [*zip(self.cells, self.blocks, result.problem.spacing, strict=True)]
        shift = 0.5 * bool(result.problem.units)
        middles = [(cells.start * side + (side - 1) / 2 + shift) * dx for cells, side, dx in axes]
        return middles, [side * dx for _, side, dx in axes]


def _by_time(snapshots: Sequence[Snapshot]) -> dict[float, Snapshot]:
    dt = (snapshots[-1].problem.units or Units()).dt
    return {snapshot.step * dt: snapshot for snapshot in snapshots}


def to_xarray(snapshots: Sequence[Snapshot], method: str, selection: Selection) -> Any:
    xarray = require_extra("xarray", "xarray", "export to xarray")
    result, frames, axes = snapshots[-1], _by_time(snapshots), "xyz"[: len(selection.cells)]
    tables = [selection.fields(snapshot, len(frames)) for snapshot in frames.values()]
    variables = {name: (("time", *axes), np.stack([table[name] for table in tables])) for name in tables[0]}
    errors = [snapshot.population_bound * snapshot.reference_norm for snapshot in frames.values()]
    coordinates: dict[str, Any] = {"time": list(frames), "step": ("time", [float(s.step) for s in frames.values()])}
    for axis, cells, start, spacing in zip(axes, selection.cells, *selection.geometry(result), strict=True):
        coordinates[axis] = start + spacing * np.arange(len(cells))
    attributes = {"tau": result.problem.tau, "method": method, "certified": int(result.certified)}
    return xarray.Dataset(variables | {"absolute_error_bound": ("time", errors)}, coordinates, attributes)


def export(snapshots: Sequence[Snapshot], method: str, path: str | os.PathLike[str], selection: Selection) -> None:
    result, ending, target = snapshots[-1], export_format(path), Path(path)
    require_writable(path)
    require_not_input(path, result.problem.files)
    if ending == "pvd":
        frames, digits = _by_time(snapshots), len(str(result.step))
        names = {time: f"{target.stem}_{snapshot.step:0{digits}}.vti" for time, snapshot in frames.items()}
        for name in names.values():
            require_not_input(target.with_name(name), result.problem.files)
        with replacing_together() as replace:
            for time, snapshot in frames.items():
                with replace(target.with_name(names[time])) as file:
                    vtk.write_image(file, selection.fields(snapshot), *selection.geometry(result))
            with replace(target) as file:
                vtk.write_collection(file, names)
    elif ending == "vti":
        with replacing(path) as file:
            vtk.write_image(file, selection.fields(result), *selection.geometry(result))
    elif ending == "npy":
        phi, *populations = selection.fields(result).values()
        with replacing(path) as file:
            np.save(file, np.stack(populations) if populations else phi)
    else:
        # CF's order. VTK would bend a grid round a sphere if x and y stated their axes too.
        series = to_xarray(snapshots, method, selection).transpose("time", *"xyz"[: len(selection.cells)][::-1])
        series["time"].attrs["axis"] = "T"
        data = series.to_netcdf(engine="scipy")
        with replacing(path) as file:
            file.write(data)
