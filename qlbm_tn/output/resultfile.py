"""Results as HDF5 files. docs/files.md describes the format; any change to it needs a new version number."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qlbm_tn.arrays import is_array, to_host
from qlbm_tn.errors import InputError
from qlbm_tn.floats import Array
from qlbm_tn.lbm.flow import Flow
from qlbm_tn.lbm.growth import Growth
from qlbm_tn.methods.dilated.result import DilatedResult
from qlbm_tn.methods.linear import LinearSystemResult
from qlbm_tn.methods.observer import History
from qlbm_tn.methods.populations import ArrayPopulations, Populations, TrainPopulations
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.output.atomic import replacing
from qlbm_tn.problem.problem import FIELD_KEYS, Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import Unsaved
from qlbm_tn.problem.velocity import Range
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS

FORMAT = "qlbm-tn result"
FORMAT_VERSION = 1

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_KINDS: dict[str, type[Result]] = {"dilated": DilatedResult, "linear-system": LinearSystemResult}
_RECORDED = (
    "method",
    "reason",
    "device",
    "reference_norm",
    "log10_success_probability",
    "seconds",
    "version",
    "details",
)


def _put(group: Any, name: str, values: Any) -> None:
    group.create_dataset(name, data=to_host(values), fletcher32=True)


def _put_json(group: Any, name: str, value: Any) -> None:
    _put(group, name, np.array([json.dumps(value).encode()]))


def _get_json(group: Any, name: str) -> Any:
    return json.loads(group[name][0])


def _put_mps(group: Any, state: MPS) -> None:
    _put(group, "data", np.concatenate([core.ravel() for core in state.to_host().cores]))
    _put(group, "shapes", np.array([core.shape for core in state.cores]))
    group.attrs["exponent"] = state.exponent


def _get_mps(group: Any, sizes: Sequence[int] | None = None) -> MPS:
    shapes = group["shapes"][()]
    pieces = np.split(group["data"][()], np.cumsum(shapes.prod(axis=1))[:-1])
    state = MPS((piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)), group.attrs["exponent"])
    if sizes and state.sizes != tuple(sizes):
        raise ValueError(f"{group.name} does not fit the grid of the case")
    return state


def _put_case(file: Any, problem: Problem) -> None:
    def stored(name: str, given: Any) -> Any:
        if is_array(given):
            _put(file, name, given)
            return {"dataset": name}
        return {"function": str(getattr(given, "__name__", type(given).__name__))} if callable(given) else given

    case = problem.to_dict()
    for key in case.keys() & set(FIELD_KEYS):
        case[key] = [stored(f"arrays/{key}_{index}", given) for index, given in enumerate(case[key])]
    _put_json(file, "case", case)


def _get_case(file: Any, ranges: Sequence[Range]) -> Problem:
    def restored(given: Any) -> Any:
        match given:
            case {"dataset": name}:
                return file[name][()]
            case {"function": name}:
                return Unsaved(name)
        return given

    case = _get_json(file, "case")
    return Problem.restored(case | {key: [*map(restored, case[key])] for key in FIELD_KEYS if key in case}, ranges)


def _put_snapshot(group: Any, snapshot: Snapshot) -> None:
    group.attrs.update(step=snapshot.step, population_bound=snapshot.population_bound)
    group.attrs["reference_norm"] = snapshot.reference_norm
    if not snapshot.problem.steady:
        _put_flow(group.create_group("flow"), snapshot.populations)
    if isinstance(snapshot.populations, TrainPopulations):
        _put_mps(group.create_group("state"), snapshot.populations.state)
    elif isinstance(snapshot.populations, ArrayPopulations):
        _put(group, "populations", snapshot.populations.values)


def _put_flow(group: Any, populations: Populations) -> None:
    if isinstance(populations, TrainPopulations):
        _put_mps(group.create_group("equilibrium"), populations.flow.equilibrium)
        for name in ("low", "high", "error"):
            _put(group, name, getattr(populations.flow, name))
    elif isinstance(populations, ArrayPopulations):
        for axis, part in enumerate(populations.velocity):
            _put(group, f"velocity_{axis}", part)


def _get_flow(group: Any, problem: Problem) -> Flow | list[Array]:
    if "equilibrium" not in group:
        return [group[f"velocity_{axis}"][()] for axis in range(len(problem.shape))]
    layout = Layout(problem.shape)
    equilibrium = _get_mps(group["equilibrium"], layout.sizes(problem.lattice.size))
    return Flow(problem.lattice, layout, equilibrium, group["low"][()], group["high"][()], group["error"][()])


def _get_populations(group: Any, flow: Flow | list[Array], fluid: MPS | None, problem: Problem) -> Populations:
    flow = _get_flow(group["flow"], problem) if "flow" in group else flow
    if isinstance(flow, Flow):
        return TrainPopulations(_get_mps(group["state"], flow.equilibrium.sizes), flow, fluid)
    values = group["populations"][()].reshape(problem.lattice.size, *problem.shape)
    return ArrayPopulations(values, flow, problem.lattice)


def save(result: Result, path: str | os.PathLike[str]) -> None:
    # From HDF5 1.10 on, the file's own bookkeeping has checksums too.
    with replacing(path) as raw, h5py.File(raw, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION)
        _put_case(file, result.problem)
        _put_json(file, "settings", dataclasses.asdict(result.settings))
        record = {name: getattr(result, name) for name in _RECORDED}
        record |= {"estimates": result.estimates, "growth": result.growth._asdict()}
        _put_json(file, "record", record | {"velocity_ranges": result.problem.velocity_ranges})
        for column in dataclasses.fields(History):
            _put(file, f"history/{column.name}", getattr(result.history, column.name))
        _put_flow(file.create_group("flow"), result.populations)
        if isinstance(result.populations, TrainPopulations) and result.populations.fluid:
            _put_mps(file.create_group("fluid"), result.populations.fluid)
        _put_snapshot(file.create_group("final"), result)
        further = file.create_group("tensors")
        for name, state in result.tensors.items():
            _put_mps(further.create_group(name), state)
        kept = file.create_group("snapshots")
        for step, snapshot in result.snapshots.items():
            _put_snapshot(kept.create_group(str(step)), snapshot)


def _read(file: Any) -> Result:
    record = _get_json(file, "record")
    problem = _get_case(file, [Range(*span) for span in record["velocity_ranges"]])
    settings = Settings().updated(_get_json(file, "settings"))
    flow = _get_flow(file["flow"], problem)
    fluid = _get_mps(file["fluid"], Layout(problem.shape).sizes()) if "fluid" in file else None

    def snapshot(group: Any) -> dict[str, Any]:
        return {
            "problem": problem,
            "settings": settings,
            "step": int(group.attrs["step"]),
            "populations": _get_populations(group, flow, fluid, problem),
            "population_bound": float(group.attrs["population_bound"]),
            "reference_norm": float(group.attrs.get("reference_norm", record["reference_norm"])),
            "estimates": tuple(record["estimates"]),
        }

    return _KINDS.get(record["method"], Result)(
        **snapshot(file["final"]) | {name: record[name] for name in _RECORDED},
        history=History(*(file["history"][column.name][()] for column in dataclasses.fields(History))),
        snapshots={int(s): Snapshot(**snapshot(file["snapshots"][s])) for s in sorted(file["snapshots"], key=int)},
        growth=Growth(**record["growth"]),
        tensors={name: _get_mps(group) for name, group in file["tensors"].items()},
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Read a file that ``Result.save`` wrote."""
    name = os.fspath(path)
    try:
        with Path(path).open("rb") as raw:
            head = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(f"cannot read the result file {name}: {error.strerror}.") from None
    if not _SIGNATURE.startswith(head):
        raise InputError(f"{name} is not a qlbm-tn result: it is not an HDF5 file.")
    version = None
    try:
        with h5py.File(path, "r", locking=False) as file:
            if np.array_equal(file.attrs.get("format"), FORMAT.encode()):
                version = int(file.attrs["format_version"])
            if version == FORMAT_VERSION:
                return _read(file)
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is cut off or damaged ({error}). Copy it again, or repeat the run.") from error
    if version is None:
        raise InputError(f"{name} is not a qlbm-tn result: it is an HDF5 file that another program wrote.")
    raise InputError(f"{name} has format version {version}, and this release reads {FORMAT_VERSION}. Upgrade qlbm-tn.")
