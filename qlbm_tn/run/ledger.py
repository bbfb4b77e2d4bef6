"""What a run gathers: its ledger, its readings, and the states that the route of its method reaches."""

import array
import math
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.growth.magnification import Magnification
from qlbm_tn.problem.drives import drives
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantities.balance import ErrorSizes, ReadingErrors
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.quantities import LastStep, Probes, Quantity
from qlbm_tn.results.records import Facts
from qlbm_tn.results.result import Result
from qlbm_tn.results.snapshot import MpsPopulations, Populations, Snapshot
from qlbm_tn.run.budget import Budget
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.observer import Observer, Progress
from qlbm_tn.support.floats import UNIT_ROUNDOFF, Array
from qlbm_tn.tensor.chain import MPO, MPS
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.indicator import box, without_padding
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.product import DeviceState, Multiplier

Callback = Callable[[Progress[Snapshot]], Any]
# A power of two below this is zero for every purpose, and still fits the exponent of a stored chain.
_LEAST_EXPONENT = -(2**60)


class Reading(NamedTuple):
    """A value and an absolute bound for each of a run's ``Targets``, in nodes and steps, and the bound of all phi."""

    values: Array
    bounds: Array
    field_bound: float
    last_step: LastStep | None = None


def read_at_nodes(face: float, lines: Sequence[MPS]) -> LastStep | None:
    """From what left the nodes of each face, and a bound on the 2-norm of the error of any of those lines."""
    return LastStep(ErrorSizes(0.0, 0.0), ReadingErrors(face=face), lines) if lines else None


def nothing_left(problem: Problem) -> LastStep | None:
    """For a plane through whose faces no mass has gone."""
    layouts = (Layout((problem.shape[1 - axis],)) for axis, _ in closed_faces(problem))
    return read_at_nodes(0.0, [box(layout, [range(0)]) for layout in layouts])


def read_field(inputs: Inputs, phi: MpsField, error: float) -> tuple[list[float], list[float]]:
    """The values and the bounds of the points and the sums, for a field with this error in the 2-norm."""
    stencils = inputs.targets.stencils
    values = stencils.mixed(phi.at(stencils.flat)).tolist()
    bounds = [error] * len(values)
    for weight, doubt, _ in inputs.weights:
        values.append(float(weight.dot(phi.state.to_host())))
        size = weight.norm()
        doubt += size * (orthonormalisation_allowance(weight) + orthonormalisation_allowance(phi.state))
        bounds.append(size * error + doubt * (phi.norm() + error))
    return values, bounds


def bytes_of_a_row(inputs: Inputs) -> int:
    return 8 * (len(inputs.settings.probes) + 2 + 2 * (len(closed_faces(inputs.problem)) + len(inputs.targets.columns)))


class Readings:
    """Without probes or quantities, a run only reads its faces at the last step."""

    def __init__(self, inputs: Inputs) -> None:
        problem, self._settings, self._targets = inputs.problem, inputs.settings, inputs.targets
        self._problem, faces = problem, closed_faces(problem)
        self._faces = slice(self._targets.first_patch, self._targets.first_patch + len(faces))
        self._steps, self._rows, self._at_faces = array.array("q"), array.array("d"), bool(faces)
        self._last_step: LastStep | None = None

    @property
    def only_walls(self) -> bool:
        """Whether no mass can cross any patch."""
        rules = {face.rule for pair in self._problem.boundary for face in pair}
        return rules <= {"periodic", "wall"} and not any(entry.extras for entry in self._problem.obstacle)

    def wanted(self, step: int) -> bool:
        return self._settings.keeps_series or (self._at_faces and step == self._problem.steps)

    def wants_profiles(self, step: int) -> bool:
        return self._at_faces and step == self._problem.steps and len(self._problem.shape) == 2

    def quantities(self, reading: Reading, certified: bool) -> dict[str, Quantity]:
        values, bounds = reading.values.tolist(), reading.bounds.tolist()
        columns = self._targets.columns.items()
        return {name: Quantity(unit * values[k], unit * bounds[k], certified) for name, (k, unit) in columns}

    def add(self, step: int, reading: Reading) -> None:
        """The bound of a row's probes is the largest of theirs, and without any that of the whole field."""
        (values, bounds, field_bound, self._last_step), count = reading, len(self._settings.probes)
        self._steps.append(step)
        self._rows.extend([*values[:count], max(bounds[:count], default=field_bound)])
        self._rows.extend(self._problem.capacity_unit * one for row in (values, bounds) for one in row[self._faces])
        self._rows.extend(unit * row[k] for k, unit in self._targets.columns.values() for row in (values, bounds))

    def carry_on(self, result: Result) -> None:
        asked = [(settings.probes, [*settings.quantities.items()]) for settings in (result.settings, self._settings)]
        if (earlier := result.readings) and asked[0] == asked[1]:
            self._last_step, named = earlier.last_step, [own.T for own in earlier.named.values()]
            self._steps.extend(earlier.step.tolist())
            columns = [earlier.phi, earlier.error_bound, earlier.fluxes, earlier.flux_bounds, *named]
            self._rows.extend(np.column_stack(columns).ravel())

    def series(self) -> Probes | None:
        if not self._steps:
            return None
        rows, places = np.array(self._rows).reshape(len(self._steps), -1), self._settings.probes
        faces = self._faces.stop - self._faces.start
        phi, bound, fluxes, flux_bounds, rest = np.split(rows, np.cumsum([len(places), 1, faces, faces]), axis=1)
        named = {name: rest[:, 2 * k : 2 * k + 2].T for k, name in enumerate(self._targets.columns)}
        series = np.array(self._steps), phi, bound[:, 0], fluxes, flux_bounds
        return Probes(self._problem, places, *series, self._last_step, named)


class Ledger:
    """A method books its errors in ``budget``, and leaves here whatever else the result should hold.

    Attributes:
        budget: the budget of a method that takes single steps, once it has opened one.
        shortfall: why epsilon was missed, if it was, from a method that has no such budget.
        array_read_out: from a method that holds arrays, what turning them into g or psi may add to its bound.
        facts, details, tensors, checkpoint: become those of the result.
    """

    def __init__(self, inputs: Inputs, callback: Callback | None = None) -> None:
        self.inputs, self.placement = inputs, inputs.new_placement()
        self.observer = Observer(inputs.problem.steps, inputs.settings.snapshots, callback)
        self.readings = Readings(inputs)
        self.budget: Budget | None = None
        self.shortfall: str | None = None
        self.array_read_out: float | None = None
        self.facts = Facts(working_epsilon=inputs.working_epsilon)
        self.details: dict[str, Any] = {}
        self.checkpoint: dict[str, Array] = {}
        self.tensors: dict[str, MPS] = {}
        self._caveats = inputs.earlier.estimates if inputs.earlier else ()

    @property
    def read_out(self) -> float:
        """The part of every bound that is set aside for g and psi."""
        return self.inputs.reserve if self.array_read_out is None else self.array_read_out

    def add_caveats(self, *reasons: str) -> None:
        """Note why the bound is only an estimate."""
        self._caveats = tuple(dict.fromkeys((*self._caveats, *reasons)))

    def note_growth(self, grows: Magnification) -> None:
        if grows.caveat:
            self.add_caveats(grows.caveat)
            self.facts.estimated_growth = grows.factor
        elif grows.factor > 1:
            self.facts.weighted_growth = grows.factor

    def inherit(self, reference_norm: float) -> float:
        """Take over the earlier run's history and snapshots. Returns its bound, relative to ``reference_norm``."""
        earlier = self.inputs.earlier
        assert earlier is not None
        scale = earlier.reference_norm / reference_norm if reference_norm else 1.0
        self.observer.carry_on(earlier.history, earlier.snapshots, scale)
        self.readings.carry_on(earlier)
        more = (self.facts.estimated_growth or 1.0) / (earlier.facts.estimated_growth or 1.0)
        # A bound in the same weighted norm already holds its factor.
        weighted = self.facts.weighted_growth or 1.0
        if weighted != earlier.facts.weighted_growth or earlier.problem.steps != self.inputs.problem.steps:
            more = max(more, 1.0) * weighted
        return earlier.population_bound * scale * max(more, 1.0)

    def snapshot_of(
        self, step: int, populations: Populations, bound: float, reference_norm: float, caveats: Sequence[str] = ()
    ) -> Snapshot:
        """With ``caveats`` beside those that were noted so far."""
        inputs, reasons = self.inputs, [*self._caveats, *caveats]
        if not inputs.growth.proved and not self.facts.estimated_growth:
            reasons.append("the growth factor of the flow comes from samples")
        estimates = tuple(dict.fromkeys(reasons))
        if bound:  # it covers the underflow of the values that are read
            bound = max(bound, 1e-300 / min(reference_norm or 1.0, 1.0))
        read_out = self.read_out
        if read_out and isinstance(populations, MpsPopulations):
            read_out = populations.read_out_error(read_out, reference_norm)
        fields = inputs.problem, inputs.asked, step, populations, bound, reference_norm, estimates
        return Snapshot(*fields, read_out_bound=read_out)

    def snapshot(self, step: int, state: MPS, bound: float) -> Snapshot:
        """From the MPS of h."""
        inputs = self.inputs
        populations = MpsPopulations(without_padding(state, inputs.layout), inputs.flow_at(step), inputs.fluid)
        return self.snapshot_of(step, populations, bound, inputs.reference_norm, inputs.caveats)


class Reached(NamedTuple):
    """A step that a method has reached. The first six members are its row of the history.

    Attributes:
        bond: the largest bond dimension, or 0 where no MPS was formed.
        snapshot: makes the solution at this step. The driver calls it only where that is wanted.
        rescue: the same on the host, for a run whose device has run out of memory.
        log10_probability: of the flagged branch, given the snapshot, if the method has a better way than from |g|.
        reading: that of the run's targets. Where a method leaves it out, the driver reads the snapshot.
        passed: whether the method has already gone on, so that there is no snapshot of this step.
    """

    step: int
    bond: int
    dropped: float
    bound: float
    mass: float
    norm: float
    snapshot: Callable[[], Snapshot]
    rescue: Callable[[], Snapshot] | None = None
    log10_probability: Callable[[Snapshot], float] | None = None
    reading: Reading | None = None
    passed: bool = False

    @staticmethod
    def of(snapshot: Snapshot, bond: int, dropped: float = 0.0) -> "Reached":
        """For a solution that has already been formed."""
        row = snapshot.step, bond, dropped, snapshot.population_bound, snapshot.mass, snapshot.phi.norm()
        return Reached(*row, lambda: snapshot)


States = Generator[Reached, None, None]


class Route(NamedTuple):
    """How a method would solve one problem. It holds nothing that a run changes, so it can be taken many times.

    Attributes:
        states: yields the states of one run in order, from its first step to the last that it reaches.
        seconds: a rough estimate of the time, if there is one.
        outgrows: why the run will not fit in max_memory, if it is not expected to.
        fits_at_first: whether it still gets some way in that case.
        doubt: what the estimate cannot know, if that could put it far off.
    """

    states: Callable[[Ledger], States]
    seconds: float | None = None
    outgrows: str | None = None
    fits_at_first: bool = True
    doubt: str | None = None


def log_level(inputs: Inputs, step: int) -> float:
    """Where nothing enters, a leap leaves decay out, and its field is multiplied by the exponential of this."""
    return 0.0 if inputs.driven else -inputs.problem.decay * step


def log_level_change(earlier: Result, problem: Problem) -> float:
    """The level of ``earlier`` over that of a leap that goes on with ``problem``.

    More steps may reach a source, and fewer may end before the first, which changes whether decay is left out.
    """
    return (bool(drives(earlier.problem)) - bool(drives(problem))) * problem.decay * earlier.step


def formed_state(ledger: Ledger, step: int, state: MPS, bound: float, dropped: float = 0.0) -> Reached:
    """From the MPS of h over the reference norm and the level. It is cut down to ``max_bond`` here."""
    inputs = ledger.inputs
    if (cap := inputs.settings.max_bond) and state.max_bond > cap:
        identity = Multiplier(MPO.identity(state.sizes))
        capped, lost, rounding = identity.apply(DeviceState.load(ledger.placement.exact, state), 0.0, cap)
        bound += lost + rounding + orthonormalisation_allowance(state) * state.norm()
        state, dropped = capped.to_mps(), dropped + lost
    if logarithm := log_level(inputs, step):
        exponent, fraction = divmod(max(logarithm / math.log(2), _LEAST_EXPONENT), 1)
        bound = (bound + 4 * UNIT_ROUNDOFF * (1 + min(-logarithm, 1e3)) * state.norm()) * math.exp(logarithm)
        bound += 5e-324 * bool(inputs.reference_norm)
        state, dropped = MPS(state.cores, state.exponent + int(exponent)) * 2**fraction, dropped * math.exp(logarithm)
    return Reached.of(ledger.snapshot(step, state * inputs.reference_norm, bound), state.max_bond, dropped)
