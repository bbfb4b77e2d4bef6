"""A result as the content of a file. docs/files.md describes the format, and any change to it needs a new version."""

import contextlib
import dataclasses
import io
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import takes_time
from qlbm_tn.quantities.balance import StepTransport
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.quantities import SERIES, LastStep
from qlbm_tn.results.snapshot import ArrayPopulations, MpsPopulations, Populations, Snapshot
from qlbm_tn.support.floats import Array, is_array, to_host
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.writers.atomic import replacing

FORMAT = "qlbm-tn result"
FORMAT_VERSION = 4
# The members of a result that the record holds as they are.
RECORDED = "method", "reason", "device", "reference_norm", "log10_success_probability", "seconds", "version", "details"

Tree = dict[str, Any]


def _json(value: Any) -> Array:
    return np.array([json.dumps(value).encode()])


def _mps(state: MPS) -> Tree:
    data = np.concatenate([core.ravel() for core in state.to_host().cores])
    return {"data": data, "shapes": np.array([core.shape for core in state.cores]), "@exponent": state.exponent}


def _case(problem: Problem) -> Tree:
    tree = {}

    def stored(name: str, given: Any) -> Any:
        if is_array(given):
            tree[name] = given
            return {"dataset": name}
        if isinstance(given, MpsField):
            tree[name] = _mps(given.masked_state())
            return {"field": name}
        if isinstance(given, dict):
            return {key: stored(name if key == "array" else f"{name}_{key}", item) for key, item in given.items()}
        if isinstance(given, list):
            return [stored(f"{name}_{index}", item) for index, item in enumerate(given)]
        if not callable(given):
            return given
        timed = {"timed": True} if name.startswith("arrays/velocity") and takes_time(given, len(problem.shape)) else {}
        return {"function": str(getattr(given, "__name__", type(given).__name__)), **timed}

    case = {key: stored(f"arrays/{key}", one) if key != "solver" else one for key, one in problem.to_dict().items()}
    return tree | {"case": _json(case)}


def _flow(populations: Populations) -> Tree:
    if isinstance(populations, ArrayPopulations):
        return {f"velocity_{axis}": part for axis, part in enumerate(populations.velocity)}
    flow = populations.flow
    return {"equilibrium": _mps(flow.equilibrium), "low": flow.low, "high": flow.high, "error": flow.error}


def _snapshot(snapshot: Snapshot) -> Tree:
    populations = snapshot.populations
    names = ("step", "population_bound", "read_out_bound", "reference_norm")
    tree: Tree = {f"@{name}": getattr(snapshot, name) for name in names}
    if not snapshot.problem.steady:
        tree["flow"] = _flow(populations)
    if isinstance(populations, ArrayPopulations):
        return tree | {"populations": populations.values}
    return tree | {"state": _mps(populations.state)}


def _numbered(items: Iterable[Any]) -> Tree:
    return {str(index): item for index, item in enumerate(items)}


def _last_step(last: LastStep) -> Tree:
    tree, step = {"sizes": np.array(last.sizes), "errors": np.array(last.errors)}, last.leaving
    if not isinstance(step, StepTransport):
        return tree | {"lines": _numbered(map(_mps, step))}
    bases, leaving = _numbered(basis.description for basis in step.axes), _numbered(step.leaving)
    return tree | {"bases": bases, "fields": step.fields, "leaving": leaving}


def _names_of(files: Iterable[Path], folder: Path) -> Iterator[str]:
    """Each as it is, and as seen from ``folder``, which still holds after both have been moved together."""
    for file in files:
        yield str(file)
        with contextlib.suppress(ValueError):  # on another drive
            yield os.path.relpath(file, folder)


def save(path: str | os.PathLike[str], final: Any) -> None:
    """``final`` is a ``Result``."""
    import h5py  # it takes as long to import as a short run does

    record = {name: getattr(final, name) for name in (*RECORDED, "estimates", "grid_error")}
    record |= {"growth": final.growth._asdict(), "facts": final.facts.known()}
    record["grid_errors"] = {name: one.grid_error for name, one in final.quantities.items()}
    if medium := final.problem.medium:
        record["diffusivity_range"] = list(medium.ranges)
    tree: Tree = _case(final.problem) | {
        "@format": np.bytes_(FORMAT),
        "@format_version": FORMAT_VERSION,
        "settings": _json(dataclasses.asdict(final.settings)),
        "record": _json({**record, "velocity_ranges": final.problem.velocity_ranges}),
        "files": _json([*_names_of(final.problem.files, Path(path).resolve().parent)]),
        "history": vars(final.history),
        "flow": _flow(final.populations),
        "final": _snapshot(final),
        "tensors": {name: _mps(state) for name, state in final.tensors.items() if name not in final.checkpoint},
        "checkpoint": final.checkpoint,
        "snapshots": {str(step): _snapshot(snapshot) for step, snapshot in final.snapshots.items()},
    }
    if isinstance(final.populations, MpsPopulations) and final.populations.fluid:
        tree["fluid"] = _mps(final.populations.fluid)
    if readings := final.readings:
        named = _numbered(readings.named.values())
        tree["readings"] = {name: getattr(readings, name) for name in SERIES} | {"named": named}
        tree |= {"last_step": _last_step(readings.last_step)} if readings.last_step else {}
    # HDF5 crashes the process when a write fails under it, so it only ever writes to memory.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:  # from 1.10 on, its own bookkeeping has checksums too
        _fill(file, tree)
    with replacing(path) as raw:
        raw.write(image.getbuffer())


def _fill(group: Any, tree: Tree) -> None:
    """A mapping becomes a group, a key that begins with "@" an attribute, and any other value a checked dataset."""
    for name, value in tree.items():
        if name.startswith("@"):
            group.attrs[name[1:]] = value
        elif isinstance(value, dict):
            _fill(group.create_group(name), value)
        else:
            group.create_dataset(name, data=to_host(value), fletcher32=True)
