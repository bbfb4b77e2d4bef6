"""VTK's XML image data, and the collection file that makes a time series of it."""

import base64
import zlib
from collections.abc import Mapping, Sequence
from typing import BinaryIO
from xml.etree import ElementTree

import numpy as np

from qlbm_tn.support.floats import Array

_BLOCK = 2**20


def _write(root: ElementTree.Element, file: BinaryIO) -> None:
    ElementTree.ElementTree(root).write(file, "utf-8", xml_declaration=True)


def _encoded(values: Array) -> str:
    """x varies fastest. The header counts the blocks, and gives their sizes before and after compression."""
    raw = np.asarray(values, "<f8").tobytes("F")
    blocks = [zlib.compress(raw[start : start + _BLOCK], 1) for start in range(0, len(raw), _BLOCK)]
    header = np.array([len(blocks), _BLOCK, len(raw) % _BLOCK, *map(len, blocks)], "<u8")
    return (base64.b64encode(header.tobytes()) + base64.b64encode(b"".join(blocks))).decode()


def write_image(file: BinaryIO, fields: Mapping[str, Array], origin: Sequence[float], spacing: Sequence[float]) -> None:
    shape, missing = next(iter(fields.values())).shape, 3 - len(origin)
    extent = " ".join(f"0 {length - 1}" for length in (*shape, *[1] * missing))
    root = ElementTree.Element("VTKFile", type="ImageData", version="1.0", byte_order="LittleEndian")
    root.attrib |= {"header_type": "UInt64", "compressor": "vtkZLibDataCompressor"}
    image = ElementTree.SubElement(root, "ImageData", WholeExtent=extent)
    image.set("Origin", " ".join(repr(float(x)) for x in (*origin, *[0] * missing)))
    image.set("Spacing", " ".join(repr(float(x)) for x in (*spacing, *[spacing[0]] * missing)))
    points = ElementTree.SubElement(ElementTree.SubElement(image, "Piece", Extent=extent), "PointData", Scalars="phi")
    for name, values in fields.items():
        ElementTree.SubElement(points, "DataArray", type="Float64", Name=name, format="binary").text = _encoded(values)
    _write(root, file)


def write_collection(file: BinaryIO, files: Mapping[float, str]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, name in files.items():
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=name)
    _write(root, file)
