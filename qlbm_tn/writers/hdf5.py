"""Nested plain values as an HDF5 file with a checksum on everything."""

import io
import os
from collections.abc import Mapping
from typing import Any

import h5py

from qlbm_tn.support.floats import to_host
from qlbm_tn.writers.atomic import replacing


def write_hdf5(path: str | os.PathLike[str], tree: Mapping[str, Any]) -> None:
    """A mapping becomes a group, a key that begins with "@" an attribute, and any other value a dataset."""
    # HDF5 crashes the process when a write fails under it, so it only ever writes to memory.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:  # from 1.10 on, its own bookkeeping has checksums too
        _fill(file, tree)
    with replacing(path) as raw:
        raw.write(image.getbuffer())


def _fill(group: Any, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        if name.startswith("@"):
            group.attrs[name[1:]] = value
        elif isinstance(value, Mapping):
            _fill(group.create_group(name), value)
        else:
            group.create_dataset(name, data=to_host(value), fletcher32=True)
