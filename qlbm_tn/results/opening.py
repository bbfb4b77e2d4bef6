"""Opening a saved result, of any format version that a release has written."""

import dataclasses
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from qlbm_tn.backends.linalg import cores_in
from qlbm_tn.errors import InputError
from qlbm_tn.growth.bounds import Growth
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import Unsaved
from qlbm_tn.problem.velocity import Range
from qlbm_tn.quantities.balance import ErrorSizes, ReadingErrors, StepTransport
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.kinds import RESULT_TYPES
from qlbm_tn.results.quantities import SERIES, LastStep, Probes, quantities_at
from qlbm_tn.results.records import Facts, History
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import ArrayPopulations, MpsPopulations, Populations, Snapshot
from qlbm_tn.results.storing import FORMAT, FORMAT_VERSION, RECORDED
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.chain import MPS
from qlbm_tn.tensor.layout import Layout

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def _get_json(group: Any, name: str) -> Any:
    return json.loads(group[name][0])


def _get_mps(group: Any, sizes: Sequence[int] | None = None) -> MPS:
    state = MPS(cores_in(group["data"][()], group["shapes"][()].tolist()), group.attrs["exponent"])
    if sizes and state.sizes != tuple(sizes):
        raise ValueError(f"{group.name} does not fit the grid of the case")
    return state


def _get_case(file: Any, record: dict[str, Any], folder: Path) -> Problem:
    def restored(given: Any) -> Any:
        match given:
            case {"dataset": name}:
                return file[name][()]
            case {"function": name}:
                return Unsaved(name, given.get("timed", False))
            case {"field": name}:
                return MpsField(_get_mps(file[name], layout.sizes()), layout)
            case dict():
                return {key: restored(item) for key, item in given.items()}
            case list():
                return [*map(restored, given)]
        return given

    case = _get_json(file, "case")
    layout, ranges = Layout(tuple(case["shape"])), [Range(*span) for span in record["velocity_ranges"]]
    files = dict.fromkeys((folder / name).resolve() for name in _get_json(file, "files")) if "files" in file else {}
    case |= {key: restored(given) for key, given in case.items() if key != "solver"}
    return Problem.restored(case, ranges, [*files], record.get("diffusivity_range", ()))


def _get_flow(group: Any, problem: Problem) -> Flow | list[Array]:
    if "equilibrium" not in group:
        return [group[f"velocity_{axis}"][()] for axis in range(len(problem.shape))]
    layout = Layout(problem.shape)
    equilibrium = _get_mps(group["equilibrium"], layout.sizes(problem.lattice.size))
    return Flow(problem.lattice, layout, equilibrium, group["low"][()], group["high"][()], group["error"][()])


def _get_populations(group: Any, flow: Flow | list[Array], fluid: MPS | None, problem: Problem) -> Populations:
    flow = _get_flow(group["flow"], problem) if "flow" in group else flow
    if isinstance(flow, Flow):
        return MpsPopulations(_get_mps(group["state"], flow.equilibrium.sizes), flow, fluid)
    values = group["populations"][()].reshape(problem.lattice.size, *problem.shape)
    return ArrayPopulations(values, flow, problem.lattice)


def _numbered(group: Any) -> list[Any]:
    return [group[name] for name in sorted(group, key=int)]


def _get_last_step(file: Any, problem: Problem, flux_bounds: Array) -> LastStep | None:
    if lines := [*map(_get_mps, _numbered(file.get("profiles", ())))]:  # version 3 kept only the bound of each face
        each = max(flux_bounds / [problem.shape[1 - axis] ** 0.5 for axis, _ in closed_faces(problem)])
        return LastStep(ErrorSizes(0.0, 0.0), ReadingErrors(face=float(each)), lines)
    if (group := file.get("last_step")) is None:
        return None
    known = ErrorSizes(*group["sizes"][()].tolist()), ReadingErrors(*group["errors"][()].tolist())
    if "lines" in group:
        return LastStep(*known, [*map(_get_mps, _numbered(group["lines"]))])
    from qlbm_tn.bases.choice import axes_from_descriptions  # SciPy takes longer to import than a file to open

    axes = axes_from_descriptions(problem, [basis[()] for basis in _numbered(group["bases"])])
    return LastStep(*known, StepTransport(axes, group["fields"][()], [one[()] for one in _numbered(group["leaving"])]))


def _get_readings(file: Any, problem: Problem, settings: Settings) -> Probes:
    step, phi, bound, fluxes, flux_bounds = (file["readings"][name][()] for name in SERIES)
    series = [one[()] for one in _numbered(file["readings"].get("named", ()))]
    named, last = dict(zip(settings.quantities, series, strict=True)), _get_last_step(file, problem, flux_bounds[-1])
    return Probes(problem, settings.probes, step, phi, bound, fluxes, flux_bounds, last, named)


def _read(file: Any, folder: Path) -> Result:
    record = _get_json(file, "record")
    problem = _get_case(file, record, folder)
    settings = Settings().updated(_get_json(file, "settings"))
    flow = _get_flow(file["flow"], problem)
    fluid = _get_mps(file["fluid"], Layout(problem.shape).sizes()) if "fluid" in file else None
    readings = _get_readings(file, problem, settings) if "readings" in file else None

    tensors = {name: _get_mps(group) for name, group in file["tensors"].items()}
    checkpoint = {name: array[()] for name, array in file.get("checkpoint", {}).items()}
    if record["method"] == "leap" and tensors:  # up to version 3, a checkpoint was stored as chains of one site
        checkpoint = {name: chain.to_numpy() for name, chain in tensors.items()}
    facts = record.get("facts") or {name: record["details"].get(name) for name in vars(Facts())}  # and those there

    def snapshot(group: Any, grid_errors: dict[str, float]) -> dict[str, Any]:
        found = quantities_at(readings, int(group.attrs["step"]), not record["estimates"]) if readings else {}
        return {
            "quantities": {n: dataclasses.replace(one, grid_error=grid_errors.get(n)) for n, one in found.items()},
            "problem": problem,
            "settings": settings,
            "step": int(group.attrs["step"]),
            "populations": _get_populations(group, flow, fluid, problem),
            "population_bound": float(group.attrs["population_bound"]),
            "read_out_bound": float(group.attrs.get("read_out_bound", 0.0)),
            "reference_norm": float(group.attrs.get("reference_norm", record["reference_norm"])),
            "estimates": tuple(record["estimates"]),
        }

    return RESULT_TYPES[METHODS[record["method"]].result_type](
        **snapshot(file["final"], record.get("grid_errors", {})) | {name: record[name] for name in RECORDED},
        history=History(*(file["history"][column.name][()] for column in dataclasses.fields(History))),
        snapshots={int(s): Snapshot(**snapshot(file["snapshots"][s], {})) for s in sorted(file["snapshots"], key=int)},
        growth=Growth(**record["growth"]),
        tensors=tensors,
        facts=Facts(**facts),
        checkpoint=checkpoint,
        readings=readings,
        grid_error=record.get("grid_error"),
    )


def load(path: str | os.PathLike[str]) -> Result:
    """Open a result that was saved, by this release or an earlier one.

    Args:
        path: a file of ``Result.save``, of ``--out`` or of a checkpoint.

    Returns:
        The result.

    Raises:
        InputError: if the file is missing, damaged, foreign, or of a newer format.

    Example:
        >>> qt.simulate(qt.example("hill-1d")).save("run.h5")
        >>> qt.load("run.h5").problem.shape
        (128,)
    """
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
            if version in range(1, FORMAT_VERSION + 1):
                return _read(file, Path(path).resolve().parent)
    except (OSError, LookupError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{name} is cut off or damaged ({error}). Copy it again, or repeat the run.") from error
    if version is None:
        raise InputError(f"{name} is not a qlbm-tn result: it is an HDF5 file that another program wrote.")
    readable = f"this release reads up to {FORMAT_VERSION}"
    raise InputError(f"{name} has format version {version}, and {readable}. Upgrade qlbm-tn.")
