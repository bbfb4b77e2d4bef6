"""The files of NumPy, HDF5 and MATLAB. Shapes and types are checked before data is read, and nothing is unpickled."""

import dataclasses
import functools
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from qlbm_tn.errors import InputError, MissingExtraError
from qlbm_tn.readers import labelled, vtkfiles
from qlbm_tn.readers.wanted import Gridded, Wanted, axis_named, together

_MATLAB_NUMBERS = re.compile(r"double|single|logical|sparse|u?int(8|16|32|64)")
_CF_KEYS = ("scale_factor", "add_offset", "missing_value", "_FillValue", "valid_range", "valid_min", "valid_max")


def _from_npy(file: IO[bytes], wanted: Wanted) -> Gridded:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    file.seek(0)
    return Gridded(wanted.plain(shape, dtype, lambda: npy.read_array(file, allow_pickle=False)))


def read_npy(path: Path, wanted: Wanted) -> Gridded:
    wanted.takes_no("dataset", "columns", "frame", because="holds one array")
    with path.open("rb") as file:
        return _from_npy(file, wanted)


def read_archive(path: Path, wanted: Wanted) -> Gridded:
    wanted.takes_no("frame", because="has no pages or times")
    with zipfile.ZipFile(path) as archive:
        names, parts = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")], []
        if not names:
            raise InputError(f"{path} is an archive without NumPy arrays. Save a spreadsheet as .xlsx or CSV.")
        for name in wanted.chosen(names):
            with archive.open(f"{name}.npy") as file:
                parts.append(_from_npy(file, wanted))
    return together(parts, wanted)


def _datasets(file: Any, wanted: Wanted) -> list[Any]:
    """The chosen ones. The coordinates of NetCDF and the bookkeeping of MATLAB are no fields."""
    import h5py

    found: dict[str, Any] = {}
    file.visititems(lambda name, item: found.update({name: item}) if isinstance(item, h5py.Dataset) else None)
    names = [name for name, item in found.items() if not (item.is_scale or name.startswith("#"))]
    for name in filter(None, [wanted.dataset, *map(str, wanted.columns)]):  # a link is not visited
        if isinstance(item := file.get(name), h5py.Dataset) and item.file == file and name.strip("/") not in found:
            found[name] = item
            names.append(name)
    return [found[name] for name in wanted.chosen(found if wanted.dataset or not names else names)]


def _axis_names(dataset: Any) -> list[str]:
    return [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in dataset.dims]


def _needs_decoding(dataset: Any) -> bool:
    """Whether it would be misread as a plain array."""
    stated = [np.asarray(dataset.attrs[key]) for key in _CF_KEYS if key in dataset.attrs]
    axes = [axis for name in _axis_names(dataset) if (axis := axis_named(name)) is not None]
    falling = any(len(axis) and axis[0].size > 1 and axis[0][0] > axis[0][1] for axis in dataset.dims)
    return falling or axes != sorted(axes) or not all(one.dtype.kind == "f" and np.isnan(one).all() for one in stated)


def read_hdf5(path: Path, wanted: Wanted) -> Gridded:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        if file.attrs.get("format") == "qlbm-tn result" and wanted.dataset is None:
            raise InputError(f'{path} is a saved result. Use it as an entry of initial, with kind = "result".')
        if "VTKHDF" in file and (kind := np.ravel(file["VTKHDF"].attrs.get("Type", "ImageData"))[0]):
            named = dataclasses.replace(wanted, dataset=wanted.dataset and wanted.dataset.rpartition("/")[2])
            return vtkfiles.read(path, b"", named, bytes(kind) if isinstance(kind, bytes) else str(kind).encode())
        datasets = _datasets(file, wanted)
        if any(one.shape and (any(_axis_names(one)) or _needs_decoding(one)) for one in datasets):
            try:
                labels = {one.name: [axis.label for axis in one.dims] for one in datasets}
                return labelled.read_netcdf4(path, wanted, labels)
            except MissingExtraError:
                if any(map(_needs_decoding, datasets)):
                    raise
        wanted.takes_no("frame", because="names no axis of time")
        arrays = (wanted.plain(one.shape or (), one.dtype, functools.partial(one.__getitem__, ())) for one in datasets)
        return together([*map(Gridded, arrays)], wanted)


def read_matlab(path: Path, wanted: Wanted, in_hdf5: bool) -> Gridded:
    """A(i, j) is the node x = i - 1, y = j - 1. Version 7.3 is HDF5 with the axes in the opposite order."""
    wanted.takes_no("frame", because="has no pages or times")
    if in_hdf5:
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            found = _datasets(file, wanted)
            arrays = [wanted.plain(one.shape[::-1], one.dtype, lambda one=one: one[()].T) for one in found]  # type: ignore[misc]
        return together([*map(Gridded, arrays)], wanted)

    import scipy.io

    def loaded(name: str) -> Any:
        values = scipy.io.loadmat(path, variable_names=[name], appendmat=False)[name]
        wanted.admit(wanted.shape, values.dtype)  # only the data shows that it is complex
        return values.toarray() if hasattr(values, "toarray") else values

    try:
        listed = scipy.io.whosmat(path, appendmat=False)
        shapes = {name: shape for name, shape, kind in listed if _MATLAB_NUMBERS.fullmatch(kind)}
        arrays = [wanted.plain(shapes[name], float, functools.partial(loaded, name)) for name in wanted.chosen(shapes)]
    except scipy.io.matlab.MatReadError as error:
        raise ValueError(error) from None
    return together([*map(Gridded, arrays)], wanted)
