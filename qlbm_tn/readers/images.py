"""Pictures and stacks of them. x runs to the right and y upwards, as in a plot of the result, and a page is one z."""

import warnings
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from qlbm_tn.errors import AccuracyWarning, InputError, require_extra, warn
from qlbm_tn.readers.fitting import solid_of
from qlbm_tn.readers.wanted import Gridded, Wanted
from qlbm_tn.support.floats import Array

_FORMATS = ["PNG", "JPEG", "BMP", "GIF", "TIFF", "PPM"]
# The tags of a TIFF.
_BITS, _COMPRESSION, _PHOTOMETRIC, _ORIENTATION, _SAMPLE_FORMAT, _NO_DATA = 258, 259, 262, 274, 339, 42113


class _Pixels(NamedTuple):
    """Indexed [page, row, column]. ``labels`` are the grey values, or the indices into a palette of colours."""

    grey: Array
    labels: Array
    white: float
    drawn: bool  # in colours, or with the noise of JPEG on black and white
    white_is_zero: bool = False  # and nothing has inverted it yet
    no_data: str | None = None


def read(path: Path, wanted: Wanted) -> Gridded:
    wanted.takes_no("dataset", "columns", because="is a picture")
    with path.open("rb") as file:  # given a path, Pillow maps the file, and then scrambles a TIFF that is turned
        pixels = _as_tagged(_by_pillow(file, wanted) or _by_tifffile(path, wanted), wanted)
    grey, labels = (array[:, ::-1].T for array in (pixels.grey, pixels.labels))
    grey, labels = (array.reshape(1, *wanted.trimmed(array.shape)) for array in (grey, labels))
    middle = (pixels.white + (pixels.white > 1)) / 2
    if wanted.solid is not None or wanted.role == "obstacle":
        values = grey if isinstance(wanted.solid, str | None) else labels
        return Gridded(solid_of(values, wanted, grey < middle), masked=True)
    pure = ((grey == 0) | (grey == pixels.white)).all() and grey.dtype.kind != "f"
    if pure or pixels.drawn:
        return Gridded(grey < middle)
    dark, light = (grey < 0.1 * pixels.white).sum(), (grey > 0.9 * pixels.white).sum()
    if grey.dtype == np.uint8 and grey.size - dark - light < min(dark, light):
        message = f'{wanted.name} is read as its grey values, up to 255. If it is a drawing, set solid = "dark".'
        warn(message, AccuracyWarning)
    return Gridded(grey)


def _as_tagged(pixels: _Pixels, wanted: Wanted) -> _Pixels:
    """A mask of two values keeps both, even if one of them is marked as no data."""
    grey, labels, mask = pixels.grey, pixels.labels, wanted.solid is not None or wanted.role == "obstacle"
    with np.errstate(over="ignore"):
        stated = float(pixels.no_data or "nan")
        missing = labels == (labels.dtype.type(stated) if labels.dtype.kind == "f" else stated)
    if pixels.white_is_zero and grey.dtype.kind in "ub":
        grey = labels = ~grey
    elif pixels.white_is_zero and mask:
        grey = pixels.white - grey.astype(float)
    if missing.any() and (not mask or wanted.solid == "missing" or len(np.unique(labels)) > 2):
        grey, labels = (np.where(missing, np.nan, array) for array in (grey, labels))
        return pixels._replace(grey=grey, labels=labels, drawn=False)
    return pixels._replace(grey=grey, labels=labels)


def _pages(count: int, size: tuple[int, ...], wanted: Wanted) -> list[int]:
    """Which to read, once their size has been checked."""
    stack = len(wanted.shape) == 3 and wanted.frame is None
    pages = list(range(count)) if stack else [wanted.one_frame(count, "pages, and the grid has no third axis")]
    described = f"is {size[0]} pixels wide and {size[1]} high" + f", on {count} page(s)" * stack
    wanted.admit(wanted.trimmed((*size, len(pages))), described=described)
    return pages


def _by_pillow(file: IO[bytes], wanted: Wanted) -> _Pixels | None:
    """None for a TIFF that only tifffile understands."""
    from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

    try:
        with warnings.catch_warnings(action="ignore"):
            opened: Any = Image.open(file, formats=_FORMATS)
    except Image.DecompressionBombError as error:
        raise InputError(f"{wanted.name} is too large: {error}") from None
    except UnidentifiedImageError:
        file.seek(0)
        if file.read(2) in (b"II", b"MM"):
            return None
        raise ValueError("it is no picture that Pillow knows") from None
    with opened:
        size, frames = opened.size, [0]
        if opened.format in ("TIFF", "GIF"):  # a page of another size is a thumbnail
            frames = [k for k, page in enumerate(ImageSequence.Iterator(opened)) if page.size == size]
            opened.seek(0)
        if opened.format == "TIFF" and _beyond_pillow(opened, len(frames), wanted):
            return None
        # Pillow turns a TIFF by itself.
        turned = opened.format != "TIFF" and opened.getexif().get(_ORIENTATION, 1) > 4
        pages, tags = [], dict(opened.tag_v2) if opened.format == "TIFF" else {}
        for page in _pages(len(frames), size[::-1] if turned else size, wanted):
            opened.seek(frames[page])
            pages.append(_of_page(ImageOps.exif_transpose(opened), opened.format == "JPEG"))
    grey, labels, whites, drawn, *_ = zip(*pages, strict=True)
    inverted = tags.get(_PHOTOMETRIC) == 0 and tags.get(_BITS, (1,))[0] > 8
    return _Pixels(np.stack(grey), np.stack(labels), max(whites), any(drawn), inverted, tags.get(_NO_DATA))


def _beyond_pillow(image: Any, pages: int, wanted: Wanted) -> bool:
    """It has no signed bytes and no unsigned words, and swaps the bytes of wide big-endian numbers that it unpacks.

    A short stack may be stored as the colours of one page.
    """
    tags = image.tag_v2
    kind = tags.get(_SAMPLE_FORMAT, (1,))[0], tags.get(_BITS, (1,))[0]
    swapped = tags.prefix == b"MM" and tags.get(_COMPRESSION, 1) != 1 and kind[0] != 1
    return kind in ((2, 8), (1, 32)) or swapped or (len(wanted.shape) == 3 and pages == 1 and wanted.shape[2] > 1)


def _of_page(image: Any, lossy: bool) -> _Pixels:
    if image.mode.startswith(("I", "F")):  # more than eight bits, which converting would clip
        values = np.asarray(image)
        return _Pixels(values, values, 1.0 if image.mode == "F" else 65535, False)
    colours = image.convert("RGBA")
    (grey, opacity), channels = np.moveaxis(np.asarray(colours.convert("LA")), -1, 0), np.asarray(colours)
    coloured = bool((channels[..., 1:3] != channels[..., :1])[opacity >= 128].any())
    grey = np.where(opacity >= 128, grey, np.uint8(255))
    labels = np.asarray(image) if image.mode == "P" and coloured else grey
    return _Pixels(grey, labels, 255, coloured or (lossy and ((grey < 64) | (grey > 191)).mean() > 0.99))


def _by_tifffile(path: Path, wanted: Wanted) -> _Pixels:
    tifffile = require_extra("tifffile", "files", f"reading {wanted.name}")
    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        if not 2 <= len(shape := series.shape) <= 3 or (len(wanted.shape) < 3 and "S" in series.axes):
            raise InputError(f"{wanted.name} has the axes {series.axes} of shape {shape}. Save one channel of it.")
        wanted.admit(wanted.shape, series.dtype)
        tags = {tag.code: tag.value for tag in series.keyframe.tags}
        turn = int(tags.get(_ORIENTATION, 1))
        pages = _pages(shape[0] if len(shape) == 3 else 1, shape[-2:] if turn > 4 else shape[:-3:-1], wanted)
        whole = len(shape) == 2 or len(pages) > 1
        values = (series.asarray() if whole else file.asarray(key=pages[0])).reshape(-1, *shape[-2:])
    values = values.swapaxes(1, 2) if turn > 4 else values
    values = values[:, :: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    white = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1.0
    return _Pixels(values, values, white, False, tags.get(_PHOTOMETRIC) == 0, tags.get(_NO_DATA))
