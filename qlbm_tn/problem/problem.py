"""A validated advection-diffusion problem."""

import copy
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qlbm_tn.errors import InputError
from qlbm_tn.problem.casefile import read_case
from qlbm_tn.problem.initial import read_initial
from qlbm_tn.problem.lattice import LATTICES, Lattice
from qlbm_tn.problem.settings import Settings
from qlbm_tn.problem.sources import Source, probes
from qlbm_tn.problem.values import Finite, Positive, plain, read, read_count, read_table, refusal
from qlbm_tn.problem.velocity import Range, read_velocity, survey

MAX_AXIS = 2**40

_KEYS = ("shape", "tau", "diffusivity", "steps", "velocity", "initial", "solver")
_UNSUPPORTED = ("boundary", "obstacle", "source")


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """A periodic grid, a steady flow, an initial field and a number of steps, in lattice units.

    The arguments are the keys of a case file (docs/cases.md). Everything is checked here, so a ``Problem``
    that exists can be run.
    """

    shape: tuple[int, ...]
    tau: float
    steps: int
    velocity: tuple[Source, ...]
    initial: tuple[Source, ...]
    solver: Settings
    velocity_ranges: tuple[Range, ...]

    def __init__(
        self,
        shape: Any,
        tau: float | None = None,
        steps: int | None = None,
        velocity: Any = None,
        initial: Any = None,
        *,
        diffusivity: float | None = None,
        solver: Mapping[str, Any] | None = None,
    ) -> None:
        self._read(shape, tau, steps, velocity, initial, diffusivity, solver)
        first_look = probes(self.shape)
        for source in self.initial:
            source.compact(first_look)
        self.__dict__["velocity_ranges"] = tuple(survey(component, self.lattice) for component in self.velocity)

    @classmethod
    def restored(cls, case: Mapping[str, Any], velocity_ranges: Sequence[Range]) -> "Problem":
        """The problem of a saved result, from its ``to_dict``. No field is evaluated again."""
        problem = object.__new__(cls)
        problem._read(**case)
        problem.__dict__["velocity_ranges"] = tuple(velocity_ranges)
        return problem

    def _read(
        self,
        shape: Any,
        tau: Any,
        steps: Any,
        velocity: Any,
        initial: Any,
        diffusivity: Any = None,
        solver: Any = None,
    ) -> None:
        grid = _read_shape(shape)
        lattice = LATTICES[len(grid)]
        fields = self.__dict__  # the dataclass is frozen
        fields["shape"] = grid
        fields["tau"] = _read_tau(tau, diffusivity, lattice)
        fields["steps"] = read_count("steps", steps, 0)
        fields["solver"] = Settings().updated({} if solver is None else solver, "solver.")
        fields["velocity"] = read_velocity(velocity, grid)
        fields["initial"] = read_initial(initial, grid)

    @classmethod
    def from_dict(cls, case: Mapping[str, Any]) -> "Problem":
        for key in _UNSUPPORTED:
            if isinstance(case, Mapping) and key in case:
                raise InputError(f'"{key}" is not supported by this release: grids are periodic, with no sources.')
        return cls(**read_table("the case", case, _KEYS, ("shape", "steps")))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Problem":
        """Read a TOML or JSON case."""
        case = read_case(Path(path))
        try:
            return cls.from_dict(case)
        except InputError as error:
            raise InputError(f"{os.fspath(path)}: {error}") from None

    def to_dict(self) -> dict[str, Any]:
        """The case, with defaults filled in. Arrays and functions appear as they were given."""
        solver = {name: value for name, value in dataclasses.asdict(self.solver).items() if value is not None}
        return {
            "shape": list(self.shape),
            "tau": self.tau,
            "steps": self.steps,
            "velocity": [source.given for source in self.velocity],
            "initial": [copy.deepcopy(s.given) if isinstance(s.given, dict) else s.given for s in self.initial],
            "solver": {**solver, "snapshots": list(self.solver.snapshots)},
        }

    def replace(self, **changes: Any) -> "Problem":
        """A problem that differs from this one in the given keys."""
        case = self.to_dict()
        if "diffusivity" in changes:
            del case["tau"]
        return self.from_dict(case | changes)

    def __repr__(self) -> str:
        return f"Problem(shape={self.shape}, tau={self.tau}, steps={self.steps})"

    @property
    def lattice(self) -> Lattice:
        return LATTICES[len(self.shape)]

    @property
    def omega(self) -> float:
        """The paper's omega, 1 - 1/tau: the part of a population that survives a collision."""
        return 1 - 1 / self.tau

    @property
    def diffusivity(self) -> float:
        return self.lattice.sound_speed_squared * (self.tau - 0.5)

    @property
    def uniform_velocity(self) -> tuple[float, ...] | None:
        """The velocity, if it is the same at every node."""
        if all(span.proved and span.low == span.high for span in self.velocity_ranges):
            return tuple(span.high for span in self.velocity_ranges)
        return None


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise refusal("problem", problem, "expected a Problem. Make one with Problem.from_file or Problem.from_dict.")
    return problem


def _read_shape(shape: Any) -> tuple[int, ...]:
    axes = plain(shape)
    if not isinstance(axes, list | tuple) or len(axes) not in LATTICES:
        raise refusal("shape", shape, "expected a list of one or two axis lengths, such as [1024, 512].")
    lengths = tuple(read_count(f"shape[{axis}]", length, 1) for axis, length in enumerate(axes))
    for axis, length in enumerate(lengths):
        if length > MAX_AXIS:
            raise refusal(f"shape[{axis}]", length, "an axis may have up to 2^40 nodes.")
        if length & (length - 1):
            above = 1 << length.bit_length()
            raise refusal(f"shape[{axis}]", length, f"expected a power of two, such as {above // 2} or {above}.")
    return lengths


def _read_tau(tau: Any, diffusivity: Any, lattice: Lattice) -> float:
    if (tau is None) == (diffusivity is None):
        raise InputError(f'the case has {"neither" if tau is None else "both"} of "tau" and "diffusivity": give one.')
    if tau is None:
        rate = read("diffusivity", diffusivity, Positive, "a finite number above 0")
        tau = 0.5 + rate / lattice.sound_speed_squared
    value: float = read("tau", tau, Finite, "a finite number above 1/2")
    if value <= 0.5:
        raise refusal("tau", tau, "it must be above 1/2, or the diffusivity (tau - 1/2)/3 is not positive.")
    return value
