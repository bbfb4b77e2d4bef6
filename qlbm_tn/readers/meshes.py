"""Unstructured meshes and OpenFOAM cases, which VTK reads and then samples over their bounding box."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.vtkfiles import complaints_raised, loaded, module
from qlbm_tn.readers.wanted import Gridded, Wanted, together

# For a smooth fit, a mesh is sampled at up to this many places an axis, by the number of axes.
_MOST_SAMPLES = 1024, 128, 48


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
