"""All that changes during one run. Every run has a ledger of its own."""

from collections.abc import Callable, Sequence
from typing import Any

from qlbm_tn.growth.magnification import Magnification
from qlbm_tn.results.populations import MpsPopulations, Populations
from qlbm_tn.results.records import Facts
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.budget import Budget
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.observer import Observer, Progress
from qlbm_tn.run.readings import Readings
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.indicator import without_padding
from qlbm_tn.tensor.mps import MPS

Callback = Callable[[Progress[Snapshot]], Any]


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
