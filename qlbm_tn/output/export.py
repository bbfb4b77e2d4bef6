"""A result for other tools: a window of it, or averages over blocks, as VTK, NumPy or xarray data."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.extras import require_extra
from qlbm_tn.floats import Array
from qlbm_tn.memory import require_memory
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.output import vtk
from qlbm_tn.output.atomic import replacing, require_writable
from qlbm_tn.problem.units import Units
from qlbm_tn.problem.values import read, refusal

FORMATS = ("pvd", "vti", "npy", "nc")


@dataclass(frozen=True)
class Selection:
    blocks: tuple[int, ...]  # nodes to a value, on each axis
    cells: tuple[range, ...]  # which of those values
    populations: bool

    @staticmethod
    def read(result: Result, window: Any = None, coarsen: Any = 1, populations: bool = False) -> "Selection":
        """A window is widened to whole blocks."""
        shape = result.problem.shape
        parts = [slice(None)] * len(shape) if window is None else [window] if isinstance(window, slice) else window
        try:
            ranges = [range(length)[part] for length, part in zip(shape, parts, strict=True)]
            valid = all(len(nodes) and nodes.step == 1 for nodes in ranges)
        except (TypeError, ValueError, IndexError):
            valid = False
        if not valid:
            raise refusal(
                "window", window, f"expected one slice for each axis, with no stride, inside the shape {shape}."
            )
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

    def geometry(self, result: Result) -> tuple[list[float], list[float]]:
        """The middle of the first block, and the spacing. Both are physical if the case was."""
        units = result.problem.units
        dx, shift = (units.dx, 0.5) if units else (1.0, 0.0)
        origin = [
            (c.start * side + (side - 1) / 2 + shift) * dx for c, side in zip(self.cells, self.blocks, strict=True)
        ]
        return origin, [side * dx for side in self.blocks]


def _frames(result: Result) -> dict[float, Snapshot]:
    """By their time."""
    dt = (result.problem.units or Units()).dt
    return {step * dt: snapshot for step, snapshot in sorted((result.snapshots | {result.step: result}).items())}


def to_xarray(result: Result, selection: Selection) -> Any:
    xarray = require_extra("xarray", "xarray", "export to xarray")
    frames, axes = _frames(result), "xyz"[: len(selection.cells)]
    tables = [selection.fields(snapshot, len(frames)) for snapshot in frames.values()]
    variables = {name: (("time", *axes), np.stack([table[name] for table in tables])) for name in tables[0]}
    errors = [snapshot.error_bound * snapshot.reference_norm for snapshot in frames.values()]
    coordinates: dict[str, Any] = {"time": list(frames), "step": ("time", [float(s.step) for s in frames.values()])}
    for axis, cells, start, spacing in zip(axes, selection.cells, *selection.geometry(result), strict=True):
        coordinates[axis] = start + spacing * np.arange(len(cells))
    attributes = {"tau": result.problem.tau, "method": result.method, "certified": int(result.certified)}
    return xarray.Dataset(variables | {"absolute_error_bound": ("time", errors)}, coordinates, attributes)


def export_format(path: str | os.PathLike[str]) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in FORMATS:
        raise InputError(f"cannot export to {os.fspath(path)}: its name must end in .{', .'.join(FORMATS)}.")
    return ending


def export(result: Result, path: str | os.PathLike[str], selection: Selection) -> None:
    ending, target = export_format(path), Path(path)
    require_writable(path)
    if ending == "pvd":
        names = {}
        for time, snapshot in _frames(result).items():
            names[time] = f"{target.stem}_{snapshot.step:0{len(str(result.step))}}.vti"
            vtk.write_image(target.with_name(names[time]), selection.fields(snapshot), *selection.geometry(result))
        vtk.write_collection(target, names)
    elif ending == "vti":
        vtk.write_image(target, selection.fields(result), *selection.geometry(result))
    elif ending == "npy":
        phi, *populations = selection.fields(result).values()
        with replacing(path) as file:
            np.save(file, np.stack(populations) if populations else phi)
    else:
        data = to_xarray(result, selection).to_netcdf(engine="scipy")
        with replacing(path) as file:
            file.write(data)
