"""Nested plain values as an HDF5 file with a checksum on everything."""

import os
from collections.abc import Mapping
from typing import Any

import h5py

from qlbm_tn.support.arrays import to_host
from qlbm_tn.writers.atomic import replacing


def write_hdf5(path: str | os.PathLike[str], tree: Mapping[str, Any]) -> None:
    """A mapping becomes a group, a key that begins with "@" an attribute, and any other value a dataset."""
    # From HDF5 1.10 on, the file's own bookkeeping has checksums too.
    with replacing(path) as raw, h5py.File(raw, "w", libver=("v110", "v110")) as file:
        _fill(file, tree)


def _fill(group: Any, tree: Mapping[str, Any]) -> None:
    for name, value in tree.items():
        if name.startswith("@"):
            group.attrs[name[1:]] = value
        elif isinstance(value, Mapping):
            _fill(group.create_group(name), value)
        else:
            group.create_dataset(name, data=to_host(value), fletcher32=True)
