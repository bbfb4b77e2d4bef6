"""A validated advection-diffusion problem."""

import copy
import dataclasses
import functools
import math
import os
import pkgutil
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from qlbm_tn.backends.devices import Placed, where_held
from qlbm_tn.errors import AccuracyWarning, InputError, NotApplicableError, warn
from qlbm_tn.problem import scheme as schemes, units as conversion
from qlbm_tn.problem.boundary import FACE_RULES, Boundary, every_face
from qlbm_tn.problem.description import HIGH_MACH, Regime, case_rows
from qlbm_tn.problem.entries import read_entries, size_doubt, solid_array
from qlbm_tn.problem.faces import face_rules, read_boundary
from qlbm_tn.problem.free_grid import FreeGrid
from qlbm_tn.problem.medium import Medium, loaded
from qlbm_tn.problem.outside import Setting, is_smooth, locate, named_files
from qlbm_tn.problem.scheme import BY_NAME, EVERY_LATTICE, LATTICES, Feature, Lattice, Scheme, omegas
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import SCAN_LIMIT, Samples, Source, probes
from qlbm_tn.problem.units import Units, in_capacity_unit, slowing, to_lattice_units, units_table
from qlbm_tn.problem.velocity import Range, TooFastError, read_velocity, survey_flow
from qlbm_tn.readers.text import read_case
from qlbm_tn.support import values
from qlbm_tn.support.display import as_html, as_text
from qlbm_tn.support.values import Finite, Positive, read, read_choice, read_count, read_flag, read_table, refusal

MAX_AXIS = 2**40
# The projection needs the scheme, which lies above problems, so it is named here as the methods are in their registry.
_PROJECTION = "qlbm_tn.dense.projection:project"
# From this many nodes an axis, a curl has too little divergence on the grid to be projected again.
_FINE = 256
_MOST_TIME_STEPS = 4
# A case without a shape is first read on a grid whose shortest axis has this many nodes.
_FIRST_LOOK = 16
_FLOW_TAKEN = (
    "project_velocity has taken most of the flow away, and kept {:.0%} of it. If the flow is meant to pile the field "
    'up, as where particles settle, leave that key out. If it should pass, make its faces "open".'
)

FIELD_KEYS = ("velocity", "initial", "obstacle", "source")
KEYS = (
    *("shape", "tau", "diffusivity", "steps", *FIELD_KEYS, "boundary", "decay", "lattice", "collision", "magic"),
    *("project_velocity", "length", "time", "units", "solver", "steady", "capacity", "material", "capacity_unit"),
)


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Placed):
    """A grid, a flow, an initial field and a number of steps. It is checked here, so one that exists can be run.

    It describes c d(phi)/dt + div(u phi) = div(D grad phi) - decay c phi + source. The arguments are the keys of a case
    file. They are in nodes and steps unless ``length`` and ``time`` are given. The attributes are always in nodes and
    steps.

    An entry of ``initial``, ``source`` or ``obstacle`` is an expression such as "sin(2*pi*x/Nx)", an array, a
    DataArray, a DataFrame, a function of the coordinates, or a table with a ``kind``: "gaussian" (center, sigma), "box"
    (lo, hi), "sphere" (center, radius), "point" (center), "expression" (expression) or "file" (path). A table may have
    an ``amplitude``.

    Args:
        shape: the nodes on each of one to three axes, up to 2^40. A physical case may leave it out, and the run
            then chooses a grid whose error is within epsilon. ``result.problem`` has that grid.
        tau: the relaxation time, above 1/2. It sets the diffusivity, or in physical units the time step.
        steps: how many to take.
        velocity: a number, an expression, an array, a function or a file for each axis.
        initial: an entry or a list of them, which add up to phi at step 0. An earlier ``Result`` is one too.
        diffusivity: D, in place of ``tau``: a number, an expression, an array or a file. A tensor is a table of
            those, with the keys "x", "y" and "z", and "xy", "xz" and "yz" where they are not 0.
        boundary: for "x", "y" and "z", one rule or a pair: "periodic", "wall", "open", "outflow", {"value": v},
            {"flux": q} or {"transfer": h, "value": v}. With ``between`` and ``elsewhere``, a table holds on a part of
            its face.
        obstacle: entries. A node is solid where any is positive. One with a ``value`` holds its surface at that.
        source: entries that add up to what phi gains in a unit of time. Each may have ``start`` and ``stop``.
        decay: the rate at which phi vanishes: a number, an expression, an array or a file.
        lattice: "D2Q9", in place of D2Q5.
        collision: "bgk", or "trt" for two relaxation times.
        magic: the parameter of "trt" (1/4).
        project_velocity: whether to lead the velocity round obstacles and along walls.
        length: the size of the box on each axis, which puts the case in physical units.
        time: how long such a case runs.
        units: the ``dx`` and ``dt`` that label a case in nodes and steps.
        solver: settings, as for ``simulate``.
        steady: whether to solve for the state that a step leaves unchanged. ``steps`` and ``time`` are then left out,
            and the collision is "trt" unless one is named.
        capacity: c, in any of those forms: a heat capacity, a porosity or a retardation factor.
        material: entries, as for ``obstacle``, each with its own ``diffusivity``, ``capacity`` or ``decay``. A later
            one wins. With this key or with ``capacity``, the collision is "trt" unless one is named.
        capacity_unit: what a capacity of 1 stands for, in a case that has been divided by it. It multiplies the mass
            and the fluxes.

    Attributes:
        steady_state: the key ``steady``. ``steps`` is then 1. The attribute ``steady`` only speaks of the velocity.
        varying_diffusivity: the field of D with its range, if it varies. ``tau`` is then the largest.
        medium: the diffusivity, the capacity and the decay, unless each is one number. ``decay`` is then the least.
        spacing: the size of a cell along each axis, which is 1 without ``units``.
        velocity_ranges: bounds on each component of the velocity.
        files: those that the case was read from. No output may replace them.
        fits: for each file that was fitted smoothly, how far the fit is from its samples, over their 2-norm.
        free_grid: the case as it was given, if it left ``shape`` out.

    Raises:
        InputError: for any value that cannot be run. The message names the key and the remedy.

    Example:
        >>> hill = {"kind": "gaussian", "center": [0.3, 0.2], "sigma": 0.05}
        >>> problem = qt.Problem([200, 100], length=[1, 0.5], time=2, diffusivity=1e-3, velocity=[0.1, 0], initial=hill)
        >>> problem.steps, problem.units.dx
        (800, 0.005)
    """

    shape: tuple[int, ...]
    lattice: Lattice
    tau: float
    varying_diffusivity: schemes.VaryingDiffusivity | None
    medium: Medium | None
    capacity_unit: float
    spacing: tuple[float, ...]
    magic: float | None
    decay: float
    steps: int
    velocity: tuple[Source, ...]
    initial: tuple[Source, ...]
    obstacle: tuple[Source, ...]
    source: tuple[Source, ...]
    boundary: Boundary
    units: Units | None
    solver: Settings
    velocity_ranges: tuple[Range, ...]
    files: tuple[Path, ...]
    steady_state: bool
    fits: dict[str, float]
    free_grid: FreeGrid | None = None

    def __init__(
        self,
        shape: Any = None,
        tau: float | None = None,
        steps: int | None = None,
        velocity: Any = None,
        initial: Any = None,
        *,
        diffusivity: Any = None,
        boundary: Mapping[str, Any] | None = None,
        obstacle: Any = None,
        source: Any = None,
        decay: Any = None,
        lattice: str | None = None,
        collision: str | None = None,
        magic: float | None = None,
        project_velocity: bool | None = None,
        length: Any = None,
        time: float | None = None,
        units: Mapping[str, float] | None = None,
        solver: Mapping[str, Any] | None = None,
        steady: bool | None = None,
        capacity: Any = None,
        material: Any = None,
        capacity_unit: float | None = None,
    ) -> None:
        given = locals()
        self._read_and_check({key: given[key] for key in KEYS}, Path())

    def _read_and_check(self, case: Mapping[str, Any], folder: Path) -> None:
        if case.get("shape") is None:
            free = FreeGrid.of(case, folder)
            with warnings.catch_warnings(action="ignore"):  # they would speak of a grid that may never run
                sample = on_grid(free, free.scaled(_FIRST_LOOK / min(free.base)))
                self.__dict__.update(on_grid(free, free.first_shape(sample, sample.solver)).__dict__)
            return
        physical = case.get("length") is not None
        kept = self._read_in_physical_units(case, folder) if physical else self._read_with_flow(case, folder)
        first_look = functools.cache(probes)
        profiles = [face.profile for face in every_face(self.boundary) if face.profile]
        masks = [*self.obstacle, *(where for where, _ in (self.medium.layers if self.medium else ()) if where)]
        for entry in (*self.initial, *masks, *self.source, *profiles):
            if not isinstance(entry, Samples):  # those are checked whole
                entry.measured(first_look(entry.shape), math.inf)
            if doubt := size_doubt(entry, physical and entry not in masks):
                warn(doubt, AccuracyWarning)
        if kept < 0.5:
            warn(_FLOW_TAKEN.format(kept), AccuracyWarning)
        for doubt in self.regime.doubts() if physical else ():
            warn(doubt, AccuracyWarning)

    def _read_with_flow(self, case: Mapping[str, Any], folder: Path) -> float:
        """Returns the part of the velocity that a projection has kept."""
        self._read(case, folder)
        kept, fields = 1.0, self.__dict__
        fine = min(self.shape) >= _FINE or not self.steady or math.prod(self.shape) > SCAN_LIMIT
        if read_flag(case, "project_velocity") and not (fine and _fits_a_curl(case)):
            if len(set(self.spacing)) > 1 or any(len(face.parts) > 1 for face in every_face(self.boundary)):
                raise InputError("project_velocity needs square cells and one rule on each face. Give the flow itself.")
            limit = self.lattice.speed_limit
            fields["velocity_ranges"] = (Range(-limit, limit, False),) * len(self.shape)
            fields["_unprojected"] = [source.given for source in self.velocity]
            fields["velocity"], kept = pkgutil.resolve_name(_PROJECTION)(self)
            sizes = [float(abs(part.given).max()) for part in self.velocity if isinstance(part, Samples)]
            if (fastest := max(sizes, default=0.0)) >= limit:
                cause = "project_velocity speeds the flow up to {} in its narrowest gap, and the lattice allows {}"
                raise TooFastError(cause, fastest, limit)
        fields["velocity_ranges"] = survey_flow(self.velocity, self.lattice)
        return kept

    def _read_in_physical_units(self, case: Mapping[str, Any], folder: Path) -> float:
        """As ``_read_with_flow``. A time step of our own comes from a first look at the velocity, before it is
        projected. It is chosen again if the flow turns out faster.
        """
        tries = _MOST_TIME_STEPS if case.get("steps") is None and case.get("tau") is None else 1
        while True:
            tries -= 1
            try:
                kept = self._read_with_flow(case, folder)
                if not tries or self.regime.mach <= HIGH_MACH:
                    return kept
                speed = self.regime.mach * math.sqrt(self.lattice.sound_speed_squared)
            except TooFastError as error:
                assert self.units is not None
                speed = error.speed
                if not tries:
                    ((key, value),) = self._slower(speed).items()
                    cause = f"{error.in_units(self.units.dx / self.units.dt)} at a time step of {self.units.dt:.6g}."
                    raise InputError(f'{cause} Leave "steps" and "tau" out, or set {key} = {value}.') from None
            case = {**case, **self._slower(speed)}

    def _slower(self, speed: float) -> dict[str, float]:
        """The key that shortens the time step, so that a flow of this ``speed`` is as slow as we would choose."""
        if self.steady_state:
            return {"tau": 0.5 + (self.tau - 0.5) / slowing(speed)}
        return {"steps": math.ceil(self.steps * slowing(speed))}

    @classmethod
    def restored(
        cls,
        case: Mapping[str, Any],
        velocity_ranges: Sequence[Range],
        files: Sequence[Path] = (),
        diffusivity_range: Sequence[float] = (),
    ) -> "Problem":
        """Rebuild the problem of a saved result. No field is evaluated again.

        Args:
            case: what ``to_dict`` gave.
            velocity_ranges: the attribute of that name.
            files: the attribute of that name.
            diffusivity_range: the least and the largest value of a diffusivity that varies, and then those of the
                capacity and of the decay.

        Returns:
            The problem.
        """
        problem = object.__new__(cls)
        problem._read(case, Path(), diffusivity_range)
        return varied(problem, velocity_ranges=tuple(velocity_ranges), files=tuple(files))

    def _read(self, given: Mapping[str, Any], folder: Path, diffusivity_range: Sequence[float] = ()) -> None:
        case: dict[str, Any] = dict.fromkeys(KEYS) | dict(given)
        fields = self.__dict__  # the dataclass is frozen
        shape = fields["shape"] = _read_shape(case["shape"])
        lattice = fields["lattice"] = _read_lattice(case["lattice"], len(shape))
        fields["steady_state"] = read_flag(case, "steady")
        if self.steady_state:
            if case["steps"] is not None or case["time"] is not None:
                raise InputError('a steady state has no "steps" and no "time". Leave them out, or leave "steady" out.')
            case |= {"collision": case["collision"] or "trt", "steps": 1 if case["length"] is None else None}
        if case["collision"] is None and any(case[key] is not None for key in ("capacity", "material")):
            case["collision"] = "trt"
        fields["magic"] = _read_magic(case["collision"], case["magic"])
        written = face_rules(case["boundary"], len(shape))
        rules = [[parts[0].rule if len(parts) == 1 else "" for parts in pair] for pair in written]
        wraps = [bool(low) and FACE_RULES[low].wraps for low, _ in rules]
        walls = [[side for side in (0, 1) if pair[side] == "wall"] for pair in rules]
        setting = Setting(shape, 0, folder, wraps=wraps, walls=walls, curl=_fits_a_curl(case), fits={})
        fields["fits"] = setting.fits
        if case["length"] is not None or case["time"] is not None:
            case = to_lattice_units(case | {"steady": self.steady_state}, setting, lattice, self.magic)
            fields["magic"] = _read_magic(case["collision"], case["magic"])
        if case["steps"] is None:
            raise InputError('the case has no "steps". It needs shape, steps, and tau or diffusivity.')
        fields["steps"] = read_count("steps", case["steps"], 0)
        setting = setting._replace(steps=self.steps)
        if obstacles := read_entries("obstacle", case["obstacle"], setting):
            setting = setting._replace(solid=functools.cache(lambda: solid_array(obstacles, shape)))
        case = self._read_medium(case, setting, diffusivity_range)
        fields["boundary"] = read_boundary(case["boundary"], setting, lattice.sound_speed_squared)
        fields["solver"] = Settings().updated({} if case["solver"] is None else case["solver"], "solver.")
        fields["units"], fields["spacing"] = _read_units(case["units"], len(shape))
        fields["velocity"], fields["obstacle"] = read_velocity(case["velocity"], setting), obstacles
        for key in ("initial", "source"):
            fields[key] = read_entries(key, case[key], setting)
        fields["files"] = tuple(locate(folder, name).resolve() for name in named_files(given))
        profiles = [face.profile for face in every_face(self.boundary) if face.profile]
        for entry in (*self.velocity, *self.source, *profiles) if self.steady_state else ():
            if len(entry.shape) > len(shape) or entry.extras:
                raise InputError(f"{entry.key} depends on time, by t, start or stop, so there is no steady state.")
        patched = any(face.parts for pair in self.boundary for face in pair)
        if lattice.diagonal_weight and (patched or (self.medium and self.medium.has_tensor)):
            raise InputError(
                'lattice = "D2Q9" takes no tensor, no cells that are not square, and no face whose rule or transfer '
                "varies along it. Leave that key out."
            )

    def _read_medium(self, case: dict[str, Any], setting: Setting, known: Sequence[float]) -> dict[str, Any]:
        """Returns the case, whose equation is divided by the least capacity if that is below 1, or is all there is."""
        fields, lattice, given = self.__dict__, self.lattice, loaded(case, setting)
        if case["tau"] is not None or case["diffusivity"] is None:
            tau = _read_tau(case["tau"], case["diffusivity"], lattice)
            given["diffusivity"] = lattice.sound_speed_squared * (tau - 0.5)
        medium = Medium.read(given, setting, lattice.sound_speed_squared, self.magic, known)
        least, most, least_capacity, most_capacity, fields["decay"], _ = medium.ranges
        if medium.has_capacity and (least_capacity < 1 - 1e-15 or least_capacity == most_capacity):
            if not math.isclose(least_capacity, 1, rel_tol=1e-15):
                divided = in_capacity_unit(case, setting, given, conversion.capacity_unit(medium))
                return self._read_medium(divided, setting, ())
            medium = dataclasses.replace(medium, ranges=medium.ranges._replace(least_capacity=1.0, most_capacity=1.0))
        plain = case["tau"] is not None and not medium.has_varying_diffusivity and not medium.has_tensor
        _read_tau(None, least, lattice)
        fields["tau"] = _read_tau(case["tau"] if plain else None, None if plain else most, lattice)
        fields["medium"] = None if medium.is_scalar and not medium.has_varying_diffusivity else medium
        fields["varying_diffusivity"] = medium.scalar_diffusivity
        fields["capacity_unit"] = conversion.read_capacity_unit(case)
        return case

    @classmethod
    def from_dict(cls, case: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> "Problem":
        """Read a case from a dict.

        Args:
            case: the arguments of ``Problem`` by their names.
            folder: where its paths start from.

        Returns:
            The problem.

        Raises:
            InputError: for an unknown key, or a value that cannot be run.
        """
        problem = object.__new__(cls)
        with where_held(case):
            problem._read_and_check(read_table("the case", case, KEYS), Path(folder))
        return problem

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Problem":
        """Read a case from a TOML or JSON file.

        Args:
            path: the file. The paths in it start from its folder.

        Returns:
            The problem.

        Raises:
            InputError: if it cannot be read or run.
        """
        case = read_case(Path(path), KEYS)
        try:
            problem = cls.from_dict(case, Path(path).parent)
        except InputError as error:
            raise InputError(f"{os.fspath(path)}: {error}") from None
        return varied(problem, files=(Path(path).resolve(), *problem.files))

    def to_dict(self) -> dict[str, Any]:
        """The case in lattice units. Arrays and functions appear as they were given, and files as their arrays.

        A velocity that was projected appears as the arrays that came of it.
        """
        solver = {name: value for name, value in dataclasses.asdict(self.solver).items() if value is not None}
        for key in ("relative_to", "quantities", "grid_check"):
            if solver[key] == getattr(Settings(), key):  # a sweep's table knows its runs by this dict, in any release
                del solver[key]
        if probed := solver.pop("probes"):
            solver["probes"] = [*map(list, probed)]
        fields = {key: [source.entry for source in getattr(self, key)] for key in FIELD_KEYS}
        relaxation = self.medium.case if self.medium else {"tau": self.tau}
        optional = {
            "boundary": self._faces,
            "obstacle": fields.pop("obstacle"),
            "source": fields.pop("source"),
            "decay": "decay" not in relaxation and self.decay,
            "lattice": self.lattice != LATTICES[len(self.shape)] and self.lattice.name,
            "collision": "trt" if self.magic else bool(relaxation.keys() & {"capacity", "material"}) and "bgk",
            "magic": self.magic,
            "units": self.units and units_table(self.spacing, self.units.dt),
            "capacity_unit": self.capacity_unit != 1 and self.capacity_unit,
        }
        duration = {"steady": True, "collision": "bgk"} if self.steady_state else {"steps": self.steps}
        case = {"shape": list(self.shape), **relaxation, **duration, **fields}
        case |= {key: value for key, value in optional.items() if value}
        return case | {"solver": {**solver, "snapshots": list(self.solver.snapshots)}}

    @property
    def _faces(self) -> dict[str, Any]:
        faces = zip("xyz", self.boundary, strict=False)
        return {axis: [low.given, high.given] for axis, (low, high) in faces if not low.law.wraps}

    def replace(self, **changes: Any) -> "Problem":
        """Vary a problem.

        Args:
            **changes: keys of a case with their new values, in nodes and steps.

        Returns:
            A new problem.

        Raises:
            InputError: for a value that cannot be run, and for ``length`` or ``time``.
        """
        case, changes = self.to_dict(), dict(read_table("the changes", changes, KEYS))
        if "length" in changes or "time" in changes:
            raise InputError("replace works in lattice units. To change length or time, read the case again.")
        if self.capacity_unit != 1 and not self.units and changes.keys() - {"steps", "initial", "solver"}:
            setting = Setting(self.shape, self.steps, wraps=[low.law.wraps for low, _ in self.boundary])
            given = {"diffusivity": self.diffusivity, "capacity": 1.0} | loaded(case, setting)
            whole = in_capacity_unit(dict.fromkeys(KEYS) | case, setting, given, 1 / self.capacity_unit)
            case = {key: one for key, one in whole.items() if one is not None and key != "capacity_unit"}
            case.setdefault("collision", "bgk")
        for changed, outdated in (("diffusivity", "tau"), ("tau", "diffusivity"), ("collision", "magic")):
            if changed in changes:
                case.pop(outdated, None)
        if "steps" in changes or changes.get("steady"):  # each takes the place of the other
            case.pop("steady" if "steps" in changes else "steps", None)
        if self.projected:
            case |= {"velocity": self.unprojected_velocity, "project_velocity": True}
        changed_problem = self.from_dict(case | changes)
        fits = {key: misfit for key, misfit in self.fits.items() if key.partition("[")[0] not in changes}
        return varied(changed_problem, files=(*self.files, *changed_problem.files), fits=fits | changed_problem.fits)

    def _held(self) -> Any:
        entries = [entry for key in FIELD_KEYS for entry in self.__dict__.get(key, ())]
        return [entry.given for entry in entries if isinstance(entry, Samples)]

    def with_steps(self, steps: int) -> "Problem":
        """Do what ``replace(steps=steps)`` does, without evaluating the initial field again.

        Args:
            steps: the new number.

        Returns:
            A new problem.
        """
        count = read_count("steps", steps, 0)
        setting = Setting(self.shape, count, wraps=[low.law.wraps for low, _ in self.boundary])
        sources = [e if e.shape == self.shape else read_entries("source", e.entry, setting)[0] for e in self.source]
        faces = read_boundary(self._faces, setting, self.lattice.sound_speed_squared)
        changed = varied(self, steps=count, steady_state=False, free_grid=None, source=tuple(sources), boundary=faces)
        if self.steady:
            return changed
        velocity = read_velocity([source.given for source in self.velocity], setting)
        return varied(changed, velocity=velocity, velocity_ranges=survey_flow(velocity, self.lattice))

    def until_settled(self) -> "Problem":
        """The same case as a run, of about as many steps as diffusion takes to cross it, or decay to empty it."""
        steps = min(max(self.shape) ** 2 / self.least_diffusivity, 10 / (self.decay or 1e-300))
        return varied(self, steps=math.ceil(steps), steady_state=False)

    @property
    def capacity_gain(self) -> float:
        """How much larger than in g an error may be in the norm that weighs phi by the capacity."""
        return math.sqrt(self.medium.ranges.most_capacity) if self.medium else 1.0

    @property
    def extra_decay(self) -> float:
        """The most by which the rate of decay exceeds ``decay``."""
        return self.medium.ranges.most_decay - self.decay if self.medium else 0.0

    def frozen(self, step: int) -> "Problem":
        """Hold a velocity that depends on time still.

        Args:
            step: the step whose flow is kept.

        Returns:
            A steady problem, which keeps the ranges of the velocity over the whole run.
        """
        if self.steady:
            return self
        return varied(self, velocity=tuple(part.at_time(self.shape, step) for part in self.velocity))

    def __repr__(self) -> str:
        beyond = "".join(f", {key}: {len(getattr(self, key))}" for key in FIELD_KEYS[1:] if getattr(self, key))
        duration = "steady" if self.steady_state else f"steps={self.steps}"
        numbers = f"tau={self.tau:g}, {duration}, peclet={self.regime.peclet:.3g}"
        return f"Problem(shape={self.shape}, {numbers}{beyond})"

    def __str__(self) -> str:
        return as_text(case_rows(self))

    def _repr_html_(self) -> str:
        return as_html("Problem", case_rows(self))

    @property
    def omega(self) -> float:
        """The paper's omega, 1 - 1/tau: the part of a population that survives a collision."""
        return 1 - 1 / self.tau

    @property
    def even_omega(self) -> float:
        """The same for the mean of two opposite populations. ``omega`` then holds for their difference alone."""
        return omegas(self.tau, self.magic)[1]

    @property
    def taus(self) -> tuple[float, float]:
        """The least relaxation time on the grid, and the largest."""
        return 0.5 + self.least_diffusivity / self.lattice.sound_speed_squared if self.medium else self.tau, self.tau

    @property
    def least_diffusivity(self) -> float:
        """The least D in nodes and steps, at any node and in any direction."""
        return self.medium.ranges.least_diffusivity if self.medium else self.diffusivity

    @property
    def diffusivity(self) -> float:
        """D in nodes and steps. Where it varies, this is the largest."""
        return self.lattice.sound_speed_squared * (self.tau - 0.5)

    @property
    def uniform_velocity(self) -> tuple[float, ...] | None:
        """The velocity, if it is the same at every node and step."""
        if all(span.uniform for span in self.velocity_ranges):
            return tuple(span.high for span in self.velocity_ranges)
        return None

    @property
    def steady(self) -> bool:
        """Whether the velocity is the same at every step."""
        return all(source.shape == self.shape for source in self.velocity)

    @property
    def projected(self) -> bool:
        """Whether ``velocity`` came of ``project_velocity``. A saved result only holds the arrays, and says False."""
        return "_unprojected" in self.__dict__

    @property
    def unprojected_velocity(self) -> list[Any]:
        """The components of the velocity as the case gave them, in nodes and steps."""
        return list(self.__dict__.get("_unprojected") or [source.given for source in self.velocity])

    @property
    def periodic(self) -> bool:
        """Whether no population ever meets a face or an obstacle."""
        return not self.scheme.has(Feature.BOUNDARY, Feature.OBSTACLE)

    @property
    def regime(self) -> Regime:
        """The Peclet and Mach numbers."""
        sizes = [span.speed for span in self.velocity_ranges]
        speed = math.hypot(*sizes) if self.uniform_velocity else max(sizes)
        cell = speed / self.least_diffusivity
        (low, high), centred = self.taus, self.magic == 0.25 and self.medium
        tau = 0.5 + math.sqrt((low - 0.5) * (high - 0.5)) if centred else high
        return Regime(tau, cell * max(self.shape), cell, speed / math.sqrt(self.lattice.sound_speed_squared))

    @property
    def scheme(self) -> Scheme:
        """The collision and the faces, and the features that decide which methods apply."""
        medium, faces = self.medium, every_face(self.boundary)
        present = {
            Feature.BOUNDARY: not all(low.law.wraps for low, _ in self.boundary),
            Feature.OTHER_FACE: any(face.rule not in ("periodic", "wall") for face in faces),
            Feature.OBSTACLE: self.obstacle,
            Feature.SOURCE: self.source,
            Feature.DECAY: self.decay or (medium and medium.has_varying_decay),
            Feature.TRT: self.magic,
            Feature.UNSTEADY: not self.steady,
            Feature.VARYING_DIFFUSIVITY: medium and medium.has_varying_diffusivity,
            Feature.ANY_LENGTH: any(length & (length - 1) for length in self.shape),
            Feature.D2Q9: self.lattice.name == "D2Q9",
            Feature.D3Q7: self.lattice.name == "D3Q7",
            Feature.VARYING_D2Q9: self.lattice.name == "D2Q9" and not self.uniform_velocity,
            Feature.STEADY_STATE: self.steady_state,
            Feature.TENSOR: medium and medium.has_tensor,
            Feature.CAPACITY: medium and medium.has_capacity,
            Feature.VARYING_DECAY: medium and medium.has_varying_decay,
            Feature.PATCHES: any(len(face.parts) > 1 for face in faces),
            Feature.VARYING_TRANSFER: any(part.transfer for face in faces for part in face.parts),
            Feature.PARTIAL_OUTFLOW: any(part.face.law.copied for face in faces for part in face.parts),
        }
        features = frozenset(feature for feature, found in present.items() if found)
        return Scheme(self.shape, self.lattice, self.omega, self.even_omega, self.decay, self.boundary, features)

    @property
    def extensions(self) -> list[str]:
        """What it has beyond the paper's periodic, steady scheme on powers of two."""
        return self.scheme.beyond(EVERY_LATTICE)

    def require_plain(self, method: str, lattices: Collection[str] = BY_NAME) -> None:
        """Refuse a problem that goes beyond the paper's scheme.

        Args:
            method: in whose name it is refused.
            lattices: the names of the lattices that are accepted.

        Raises:
            InputError: if it has any ``extensions``, or another lattice.
        """
        self.scheme.require_within(EVERY_LATTICE, method)
        if self.lattice.name not in lattices:
            reason = f"it does not support the lattice {self.lattice.name}"
            raise NotApplicableError(method, reason, 'Use "march" or "dense".')


def varied(problem: Problem, **attributes: Any) -> Problem:
    """A copy with other attributes, which are not checked."""
    twin = copy.copy(problem)
    twin.__dict__.update(attributes)
    return twin


def on_grid(free: FreeGrid, shape: Sequence[int], files: Sequence[Path] = ()) -> Problem:
    """A case that left its shape out, read for this one. It was read from ``files`` too."""
    problem = Problem.from_dict({**free.case, "shape": shape}, free.folder)
    solver = dataclasses.replace(problem.solver, grid_check=True)
    return varied(problem, free_grid=free, files=(*files, *problem.files), solver=solver)


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise refusal("problem", problem, "expected a Problem. Make one with Problem.from_file or Problem.from_dict.")
    return problem


def _fits_a_curl(case: Mapping[str, Any]) -> bool:
    """Whether the smooth fit of the velocity can see to its projection."""
    clear = case.get("obstacle") is None or (isinstance(case["obstacle"], list | tuple) and not case["obstacle"])
    return read_flag(case, "project_velocity") and clear and is_smooth(case.get("velocity"))


def _read_shape(shape: Any) -> tuple[int, ...]:
    axes = values.plain(shape)
    if not isinstance(axes, list | tuple) or len(axes) not in LATTICES:
        raise refusal("shape", shape, "expected a list of one, two or three axis lengths, such as [1000, 600].")
    lengths = tuple(read_count(f"shape[{axis}]", length, 1) for axis, length in enumerate(axes))
    for axis, length in enumerate(lengths):
        if length > MAX_AXIS:
            raise refusal(f"shape[{axis}]", length, "an axis may have up to 2^40 nodes.")
    return lengths


def _read_lattice(name: Any, dimensions: int) -> Lattice:
    lattice = LATTICES[dimensions] if name is None else BY_NAME[read_choice("lattice", name, BY_NAME)]
    if lattice.dimensions != dimensions:
        raise refusal("lattice", name, f"it has {lattice.dimensions} axes, and shape has {dimensions}.")
    return lattice


def _read_tau(tau: Any, diffusivity: Any, lattice: Lattice) -> float:
    if (tau is None) == (diffusivity is None):
        raise InputError(f'the case has {"neither" if tau is None else "both"} of "tau" and "diffusivity": give one.')
    if tau is None:
        rate = read("diffusivity", diffusivity, Positive, "a finite number above 0")
        tau = 0.5 + rate / lattice.sound_speed_squared
    value: float = read("tau", tau, Finite, "a finite number above 1/2")
    if value <= 0.5:
        raise refusal("tau", tau, "it must be above 1/2, or the diffusivity c_s^2 (tau - 1/2) is not positive.")
    return value


def _read_magic(collision: Any, magic: Any) -> float | None:
    if read_choice("collision", "bgk" if collision is None else collision, ("bgk", "trt")) == "trt":
        return read("magic", 0.25 if magic is None else magic, Positive, "a finite number above 0")
    if magic is not None:
        raise refusal("magic", magic, 'it belongs to collision = "trt". Add that, or leave it out.')
    return None


def _read_units(table: Any, dimensions: int) -> tuple[Units | None, tuple[float, ...]]:
    """With the spacing."""
    if table is None:
        return None, (1.0,) * dimensions
    names = [f"d{axis}" for axis in "xyz"[:dimensions]]
    given = read_table("units", table, [*names, "dt"], Units._fields)
    sizes = {name: read(f"units.{name}", one, Positive, "a finite number above 0") for name, one in given.items()}
    return Units(sizes["dx"], sizes["dt"]), tuple(sizes.get(name, sizes["dx"]) for name in names)
