"""A field from a file, a DataArray or a DataFrame. The content of a file decides its format."""

import re
import zipfile
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from qlbm_tn.errors import Error, InputError
from qlbm_tn.readers import arrayfiles, images, labelled, layouts, tables, vtkfiles
from qlbm_tn.readers.wanted import Gridded, Wanted

_DAMAGE = (OSError, ValueError, EOFError, RuntimeError, SyntaxError, LookupError, TypeError)
_DAMAGED_ARCHIVE = (zipfile.BadZipFile, zlib.error, ParseError)
_IMAGE = rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]|BM....\0\0\0\0|P[1-6]\s+(#.*?\n\s*)*\d+\s+\d+\s"
_IMAGE_ENDINGS = ("png", "jpg", "jpeg", "bmp", "gif", "tif", "tiff", "pbm", "pgm")
_HDF5 = b"\x89HDF"


def read_file(path: Path, wanted: Wanted) -> Gridded:
    try:
        case, head = vtkfiles.foam_case(whole := path.absolute()), b""
        if case not in (whole, whole.parent):
            with path.open("rb") as file:
                head = file.read(1024)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    try:
        if case and (not head or b"FoamFile" in head or head.startswith(b"\x1f\x8b")):
            return vtkfiles.read_foam(whole, case, wanted)
        return _by_content(path, head, wanted)
    except Error:
        raise
    except (*_DAMAGE, *_DAMAGED_ARCHIVE) as error:
        raise InputError(f"{path} is cut off, damaged or of another format ({error}). Save it again.") from None


def _by_content(path: Path, head: bytes, wanted: Wanted) -> Gridded:
    """The ending only counts where the content says nothing, so that a damaged file is reported as one."""
    ending = path.suffix.lower().removeprefix(".")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with zipfile.ZipFile(path) as archive:
            workbook = "xl/workbook.xml" in archive.namelist()
        return tables.read_workbook(path, wanted) if workbook else arrayfiles.read_archive(path, wanted)
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:24]:
        return arrayfiles.read_matlab(path, wanted, in_hdf5=head[512:].startswith(_HDF5))
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return labelled.read_netcdf(path, wanted, head[3])
    if head.startswith(b"\x93NUMPY"):
        return arrayfiles.read_npy(path, wanted)
    if head.lstrip(b"\xef\xbb\xbf").lower().startswith(b"# vtk datafile") or b"<VTKFile" in head:
        return vtkfiles.read_mesh(path, head, wanted) or vtkfiles.read(path, head, wanted)
    if re.search(rb"^FoamFile\s*\{", head, re.M):
        raise InputError(f"{path} is a field of OpenFOAM, without its mesh. Leave it in its case, beside constant/.")
    if re.match(_IMAGE, head, re.S) and not (head.startswith(b"P") and ending in ("csv", "txt", "dat")):
        return images.read(path, wanted)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is in an old format of Office, or has a password. Save it as .xlsx or CSV.")
    if _HDF5 in (head[:4], head[512:516]) or ending in ("h5", "hdf5"):
        return arrayfiles.read_hdf5(path, wanted)
    if ending in ("npy", "npz"):
        return arrayfiles.read_npy(path, wanted)
    return images.read(path, wanted) if ending in _IMAGE_ENDINGS else tables.read_text(path, wanted)


def is_labelled(value: Any) -> bool:
    """Whether it is an array or a table of xarray or pandas. Neither is imported for that."""
    libraries = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    return bool(libraries & {"xarray", "pandas"}) and (hasattr(value, "dims") or hasattr(value, "iloc"))


def read_labelled(value: Any, wanted: Wanted) -> Gridded:
    if not hasattr(value, "iloc"):
        return labelled.from_xarray(value, wanted)
    try:
        return layouts.arranged(layouts.of_frame(value), wanted)
    except layouts.MisreadError as error:
        raise InputError(f"{wanted.name}: {error.args[0]}") from None
