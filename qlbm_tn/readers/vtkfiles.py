"""VTK's images and rectilinear grids, and the unstructured meshes and OpenFOAM cases that VTK samples for us."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError, require_extra
from qlbm_tn.readers.wanted import Gridded, Wanted, together
from qlbm_tn.support.memory import require_memory

_READERS = {
    b"imagedata": ("vtkIOXML", "vtkXMLImageDataReader"),
    b"rectilineargrid": ("vtkIOXML", "vtkXMLRectilinearGridReader"),
    b"structured_points": ("vtkIOLegacy", "vtkStructuredPointsReader"),
    b"rectilinear_grid": ("vtkIOLegacy", "vtkRectilinearGridReader"),
    b"hdf imagedata": ("vtkIOHDF", "vtkHDFReader"),
}
# For a smooth fit, a mesh is sampled at up to this many places an axis, by the number of axes.
_MOST_SAMPLES = 1024, 128, 48


def module(name: str, wanted: Wanted) -> Any:
    return require_extra(f"vtkmodules.{name}", "vtk", f"reading {wanted.name}")


@contextlib.contextmanager
def complaints_raised(wanted: Wanted) -> Iterator[None]:
    """VTK only prints what goes wrong, and hands back what it has."""
    core = module("vtkCommonCore", wanted)
    before, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    verbosity = core.vtkLogger.GetCurrentVerbosityCutoff()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(before)
        core.vtkLogger.SetStderrVerbosity(verbosity)
    if said := window.GetOutput().strip():
        raise ValueError(said.splitlines()[-1].rpartition("): ")[2][:200])


def _reader(path: Path, head: bytes, wanted: Wanted, hdf_type: bytes) -> Any:
    named = re.search(rb"""<VTKFile[^>]*?\stype=["'](\w+)|^\s*DATASET\s+(\w+)\s*$""", head, re.I | re.M)
    kind = b"hdf " + hdf_type.lower() if hdf_type else named and (named[1] or named[2]).lower()
    if kind == b"collection":
        raise InputError(f"{path} only lists other files. Name one of its .vti files.")
    if kind not in _READERS:
        raise InputError(f"{path} is not one image, grid or mesh of VTK. Merge its parts, and save it as .vtu.")
    home, name = _READERS[kind]
    reader = getattr(module(home, wanted), name)()
    reader.SetFileName(str(path))
    return reader


def loaded(reader: Any, path: Path, head: bytes, wanted: Wanted) -> Any:
    """All that the file holds."""
    require_memory(8 * path.stat().st_size, wanted.name, "Save only the array that is needed.")
    reader.SetFileName(str(path))
    for group in ("Scalars", "Vectors", "Fields") if reader.IsA("vtkDataReader") else ():
        getattr(reader, f"ReadAll{group}On")()
    if re.match(rb".*\n.*\n\s*ascii", head, re.I):
        # Without a last line end, VTK does not notice that values are missing, and leaves their memory as it was.
        reader.SetInputString(path.read_text("utf-8-sig", "replace") + "\n")
        reader.ReadFromInputStringOn()
    with complaints_raised(wanted):
        reader.Update()
    return reader.GetOutput()


def read(path: Path, head: bytes, wanted: Wanted, hdf_type: bytes = b"") -> Gridded:
    """``hdf_type`` is the kind of grid that a VTKHDF file states."""
    reader = _reader(path, head, wanted, hdf_type)
    with complaints_raised(wanted):
        reader.UpdateInformation()
    if hdf_type:
        reader.SetStep(wanted.one_frame(max(reader.GetNumberOfSteps(), 1), "times"))
    else:
        wanted.takes_no("frame", because="has no pages or times")
    pipeline = module("vtkCommonExecutionModel", wanted).vtkStreamingDemandDrivenPipeline
    extent = reader.GetOutputInformation(0).Get(pipeline.WHOLE_EXTENT())
    points = tuple(high - low + 1 for low, high in zip(extent[::2], extent[1::2], strict=True))
    cells = tuple(max(count - 1, 1) for count in points)
    wanted.admit(wanted.trimmed(cells if wanted.fits(wanted.trimmed(cells)) else points), copies=3)
    data = loaded(reader, path, head, wanted)
    groups = (data.GetCellData(), cells), (data.GetPointData(), points)
    held = [(group, group.GetArray(k), shape) for group, shape in groups for k in range(group.GetNumberOfArrays())]
    named = ((array.GetName(), (group, array, shape)) for group, array, shape in held if array)
    arrays = {name: found for name, found in named if not name.startswith("vtk")}
    return together([_gridded(data, *arrays[name], wanted) for name in wanted.chosen(arrays)], wanted)


def _gridded(data: Any, group: Any, array: Any, shape: tuple[int, ...], wanted: Wanted) -> Gridded:
    as_numpy, kept = module("util.numpy_support", wanted).vtk_to_numpy, wanted.trimmed(shape)
    wanted.admit(kept)
    if hasattr(data, "GetSpacing"):
        if not data.GetDirectionMatrix().IsIdentity():
            raise InputError(f"{wanted.name} is turned against its axes. In ParaView, apply Resample To Image.")
        ends = zip(data.GetExtent()[::2], data.GetExtent()[1::2], data.GetOrigin(), data.GetSpacing(), strict=True)
        lines = [start + spacing * np.arange(low, high + 1) for low, high, start, spacing in ends]
    else:
        lines = [as_numpy(getattr(data, f"Get{axis}Coordinates")()) for axis in "XYZ"]
    lines = [line if len(line) == n else (line[1:] + line[:-1]) / 2 for line, n in zip(lines, shape, strict=True)]
    # A vector always has three components. Those across a flat grid are left out.
    axes = [axis for axis in range(3) if shape[axis] > 1] if 1 not in kept else list(range(len(kept)))
    values, hidden = as_numpy(array).reshape(*shape[::-1], -1), 2 if group.IsA("vtkPointData") else 32
    for name, is_hole in (("vtkValidPointMask", np.logical_not), ("vtkGhostType", lambda flags: flags & hidden)):
        if marks := group.GetArray(name):
            values = np.where(is_hole(as_numpy(marks).astype(np.uint8)).reshape(*shape[::-1], 1), np.nan, values)
    values = values.T.reshape(-1, *kept)
    return Gridded(values[axes] if len(values) == 3 and wanted.role == "velocity" else values, [lines[k] for k in axes])


def read_mesh(path: Path, head: bytes, wanted: Wanted) -> Gridded | None:
    """None unless it is an unstructured or a curved grid, or polygons."""
    kinds = rb"(unstructured|structured)_?grid|polydata"
    if not re.search(rb"""(<VTKFile[^>]*?\stype=["']|^\s*DATASET\s+)(%s)""" % kinds, head, re.I | re.M):
        return None
    wanted.takes_no("frame", because="has no pages or times")
    if b"<VTKFile" in head:
        reader = module("vtkIOXML", wanted).vtkXMLGenericDataObjectReader()
    else:
        reader = module("vtkIOLegacy", wanted).vtkDataSetReader()
    return sampled(loaded(reader, path, head, wanted), wanted)


def foam_case(path: Path) -> Path | None:
    """The folder of the OpenFOAM case that ``path`` is, or is the .foam file or a field of."""
    folders = [path] if path.is_dir() else [path.parent] if path.suffix == ".foam" else [path.parent.parent]
    return next((folder for folder in folders if (folder / "constant" / "polyMesh").is_dir()), None)


def read_foam(path: Path, case: Path, wanted: Wanted) -> Gridded:
    """The file of a field stands for that field at its own time."""
    reader, field = module("vtkIOGeometry", wanted).vtkOpenFOAMReader(), case not in (path, path.parent)
    reader.SetFileName(str(case.resolve() / "case.foam"))  # it need not exist
    reader.SkipZeroTimeOff()
    with complaints_raised(wanted):
        reader.UpdateInformation()
    names, values = reader.GetTimeNames(), reader.GetTimeValues()
    listed = [names.GetValue(k) for k in range(names.GetNumberOfValues())] if names else []
    if field:
        wanted.takes_no("frame", "dataset", "columns", because="is one field at one time")
        if path.parent.name not in listed:
            raise InputError(f"{path} lies in none of the times of its case, which are {', '.join(listed)}.")
    frame = listed.index(path.parent.name) if field else wanted.one_frame(len(listed), "times")
    with complaints_raised(wanted):
        reader.UpdateTimeStep(values.GetValue(frame))
    found = sampled(reader.GetOutput().GetBlock(0), wanted, path.name.removesuffix(".gz") if field else None)
    return found._replace(times=() if field else [values.GetValue(k) for k in range(len(listed))])


def sampled(mesh: Any, wanted: Wanted, name: str | None = None) -> Gridded:
    """What lies outside the mesh is NaN. A case of fewer axes leaves out those that are flat or one cell thick."""
    as_numpy, count = module("util.numpy_support", wanted).vtk_to_numpy, len(wanted.shape)
    if not (mesh and mesh.GetNumberOfCells()):
        raise InputError(f"{wanted.name} has no cells to sample.")
    low, high = np.reshape(mesh.GetBounds(), (3, 2)).T
    # A flat case of OpenFOAM is one cell thick, however thick that is.
    points = as_numpy(mesh.GetPoints().GetData())
    layers = [min(len(np.unique(line)), 3) for line in points.T]
    axes = sorted(sorted(range(3), key=lambda axis: -layers[axis])[:count])
    if any(layers[axis] == 1 for axis in axes) or any(layers[axis] > 2 for axis in {0, 1, 2} - {*axes}):
        raise InputError(f"{wanted.name} does not have {count} dimension(s), as the grid has. Cut a slice of it first.")
    most = _MOST_SAMPLES[count - 1] if wanted.resample == "smooth" else math.inf
    shape = tuple(int(min(length, most)) for length in wanted.shape)
    wanted.admit(shape, copies=3)
    sides = np.ones(3, int)
    sides[axes] = shape
    grid, spacing = module("vtkCommonDataModel", wanted).vtkImageData(), (high - low) / sides
    grid.SetDimensions(*sides)
    grid.SetOrigin(*(low + spacing / 2))
    grid.SetSpacing(*np.where(spacing, spacing, 1.0))
    probe = module("vtkFiltersCore", wanted).vtkProbeFilter()
    probe.SetInputData(grid)
    probe.SetSourceData(mesh)
    with complaints_raised(wanted):
        probe.Update()
    found = probe.GetOutput().GetPointData()
    arrays = {found.GetArrayName(k): found.GetArray(k) for k in range(found.GetNumberOfArrays()) if found.GetArray(k)}
    inside, parts = as_numpy(arrays["vtkValidPointMask"]).astype(bool), []
    names = [one for one in arrays if not one.startswith("vtk")]
    for chosen in Wanted(wanted.name, shape, dataset=name).chosen(names) if name else wanted.chosen(names):
        values = np.where(inside[:, None], as_numpy(arrays[chosen]).reshape(len(inside), -1), np.nan)
        values = values.reshape(*sides[::-1], -1).T.reshape(-1, *shape)
        if len(values) == 3 and wanted.role == "velocity":
            values = values[axes]
        parts.append(Gridded(values[:1] if wanted.solid == "missing" else values))
    return together(parts, wanted)
