"""An array on disk. Its shape and type are checked before its data is read, and nothing is ever unpickled."""

import warnings
import zipfile
import zlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.readers.tables import read_numbers
from qlbm_tn.support.floats import Array
from qlbm_tn.support.memory import require_memory

_IMAGES = ("png", "jpg", "jpeg", "bmp", "gif", "tif", "tiff", "pbm", "pgm")
_DAMAGE = (OSError, ValueError, EOFError, RuntimeError, SyntaxError, zipfile.BadZipFile, zlib.error)

Shapes = Sequence[tuple[int, ...]]


def read_array(path: Path, shapes: Shapes, dataset: str | None = None) -> Array:
    """An array of one of ``shapes``, of which the first is the grid's. The content decides the format."""
    try:
        with path.open("rb") as file:
            head = file.read(8)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    ending = path.suffix.lower().removeprefix(".")
    try:
        if head.startswith(b"PK"):
            return _from_archive(path, shapes, dataset)
        if head.startswith(b"\x89HDF") or ending in ("h5", "hdf5"):
            return _from_hdf5(path, shapes, dataset)
        if dataset is not None:
            raise InputError(f'{path} holds one array, so leave out dataset = "{dataset}".')
        if head.startswith(b"\x93NUMPY") or ending in ("npy", "npz"):
            with path.open("rb") as file:
                return _from_npy(path, file, shapes)
        return _from_image(path, shapes[0]) if ending in _IMAGES else read_numbers(path, shapes[0])
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path} is cut off, damaged or of another format ({error}). Save it again.") from None


def _check(path: Path, shape: tuple[int, ...] | None, dtype: Any, shapes: Shapes) -> None:
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {dtype}: expected real numbers. Objects are never unpickled.")
    if shape is None or shape not in shapes:
        advice = " Transpose it." if shape and shape[::-1] in shapes else ""
        raise InputError(f"{path} has shape {shape}: expected {shapes[0]}, indexed [x, y, z].{advice}")
    require_memory(24 * int(np.prod(shape, dtype=object)), str(path), "Write the field as an expression.")


def _from_npy(path: Path, file: IO[bytes], shapes: Shapes) -> Array:
    npy = np.lib.format
    shape, _, dtype = (npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0)(file)
    _check(path, shape, dtype, shapes)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _chosen(path: Path, names: Collection[str], dataset: str | None) -> str:
    matches = list(names) if dataset is None else [n for n in names if n.lower() == dataset.strip("/").lower()]
    if dataset in matches:
        return str(dataset)
    if len(matches) != 1:
        listed = ", ".join(list(names)[:12]) or "none"
        raise InputError(f'{path} holds these arrays: {listed}. Name one of them with dataset = "...".')
    return matches[0]


def _from_archive(path: Path, shapes: Shapes, dataset: str | None) -> Array:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(f"{path} is an archive without NumPy arrays. Save a spreadsheet as CSV.")
        with archive.open(f"{_chosen(path, names, dataset)}.npy") as file:
            return _from_npy(path, file, shapes)


def _from_hdf5(path: Path, shapes: Shapes, dataset: str | None) -> Array:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        names: list[str] = []
        file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
        found = file[_chosen(path, names, dataset)]
        _check(path, found.shape, found.dtype, shapes)
        return found[()]


def _from_image(path: Path, shape: tuple[int, ...]) -> Array:
    """1 where the picture is dark and opaque. x runs to the right and y upwards, as in a plot of the result."""
    from PIL import Image, ImageOps

    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            opened = Image.open(path, formats=["PNG", "JPEG", "BMP", "GIF", "TIFF", "PPM"])
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} is too large: {error}") from None
    with opened:
        image = ImageOps.exif_transpose(opened) if sorted(opened.size) == sorted(shape) else opened
        if image.size != shape:
            raise InputError(f"{path} is {image.width} pixels wide and {image.height} high: expected shape {shape}.")
        if image.mode.startswith(("I", "F")):  # more than eight bits, which converting would clip
            dark = np.asarray(image) < (0.5 if image.mode == "F" else 2**15)
        else:
            grey, opacity = np.moveaxis(np.asarray(image.convert("RGBA").convert("LA")), -1, 0)
            dark = (grey < 128) & (opacity >= 128)
    return dark[::-1].T
