"""What the sources, the faces and the held obstacles add to h at each step."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlbm_tn.errors import InputError, NotApplicableError
from qlbm_tn.loading.fields import LoadedField, load_field
from qlbm_tn.loading.geometry import held_field
from qlbm_tn.problem.drives import Drive
from qlbm_tn.problem.problem import Problem
from qlbm_tn.problem.sources import Formula
from qlbm_tn.scheme.dynamics import Dynamics
from qlbm_tn.scheme.flow import Flow
from qlbm_tn.scheme.streaming import streaming
from qlbm_tn.tensor import indicator
from qlbm_tn.tensor.compress import Approximation, add, compress, term_norm
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mps import MPS
from qlbm_tn.tensor.nodewise import constant, widened
from qlbm_tn.tensor.product import Adder


class LoadedDrive(NamedTuple):
    """``field`` is that of a typical step.

    For obstacles it has the directions, and holds what each population gains.
    """

    drive: Drive
    field: LoadedField


def load_drive(
    problem: Problem, drive: Drive, fluid: MPS | None, tolerance: float, step: int | None = None
) -> LoadedDrive:
    """At ``step``, or else where it is found to be largest."""
    layout = Layout(drive.shape)
    if drive.place == "obstacle":
        values = held_field(problem, layout)
        assert values is not None and fluid is not None
        amounts = values.map_site(layout.centre, 2 * problem.lattice.weights[:, None])
        try:
            gained = indicator.masked(streaming(problem.scheme, faces=False) @ amounts, fluid, layout)
        except InputError:  # the product would not fit in memory
            raise NotApplicableError(
                "march",
                "the curved edge of an obstacle with a value is too long for an MPS on this grid",
                'Use a coarser grid or boxes, or method "dense" with enough max_memory.',
            ) from None
        return LoadedDrive(drive, LoadedField(*compress(gained, 0.0, term_norm(gained)), ()))
    if drive.place != "source" and isinstance(level := drive.entries[0], Formula) and level.tree.op == "number":
        state = constant(layout.sizes(), layout.centre, np.array([level.tree.value]))
        if len(drive.entries) == 1:
            return LoadedDrive(drive, LoadedField(indicator.without_padding(state, layout), 0.0, ()))
    mask, steps = fluid if drive.place == "source" else None, drive.typical_steps() if step is None else [step]
    fields = [load_field(drive.at(time), layout, tolerance, mask) for time in steps]
    return LoadedDrive(drive, max(fields, key=lambda field: field.state.norm()))


class Added(NamedTuple):
    """What one step adds, and its sources as (factor, field)."""

    adders: list[Adder]
    sources: list[tuple[float, LoadedField]]
    sampled: tuple[str, ...] = ()


class Injections:
    """Each addition is within about the absolute ``tolerance``.

    Fields that move are loaded to the relative ``accuracy``.
    """

    def __init__(
        self,
        problem: Problem,
        dynamics: Dynamics,
        flow: Flow,
        fluid: MPS | None,
        drives: Sequence[LoadedDrive],
        tolerance: float,
        accuracy: float,
    ) -> None:
        self._problem, self._dynamics, self._flow, self._fluid = problem, dynamics, flow, fluid
        self._tolerance, self._accuracy = tolerance, accuracy
        present = [one for one in drives if one.drive.moving or one.field.state.norm() or one.field.error]
        self._constant = [one for one in present if one.drive.constant(problem.steps) and not self._rebuilt(one.drive)]
        self._others = [one for one in present if not any(one is other for other in self._constant)]
        parts = [part for one in self._constant for part in self._parts(one, 0)]
        self.constant = add(parts, 0.0) if parts else None

    def _rebuilt(self, drive: Drive) -> bool:
        return drive.moving or (drive.place == "source" and self._dynamics.transport_varies)

    def _parts(self, loaded: LoadedDrive, time: int) -> list[Approximation]:
        (drive, (state, error, _)), layout = loaded, self._flow.layout
        amounts = self._problem.lattice.weights / self._flow.weights
        if drive.place == "obstacle":
            scales = 1 / self._flow.weights
            return [Approximation(state.map_site(layout.centre, np.diag(scales)), error * float(scales.max()))]
        if drive.place == "source":
            spread = Approximation(
                state.map_site(layout.centre, amounts[:, None]), error * float(np.linalg.norm(amounts))
            )
            return [self._dynamics.transported(spread, self._tolerance, time)]
        values, parts = widened(state.to_host(), Layout(drive.shape), layout), []
        for direction, nodes, _, shares, _ in self._problem.scheme.crossings():
            if (share := shares.get(drive.place)) and all(nodes):
                part = indicator.masked(values, indicator.box(layout, nodes), layout)
                part = part if self._fluid is None else indicator.masked(part, self._fluid, layout)
                column = np.diag(amounts)[:, direction, None]
                parts.append(
                    Approximation(
                        part.map_site(layout.centre, column) * share, error * abs(share) * float(column.sum())
                    )
                )
        return parts

    def _of_one(self, loaded: LoadedDrive, first: int) -> Iterator[Added]:
        drive, adder = loaded.drive, None
        for time, (factor, doubt) in enumerate(drive.factors(first), first):
            if not factor and not doubt:
                yield Added([], [])
                continue
            if drive.moving:
                loaded = load_drive(self._problem, drive, self._fluid, self._accuracy, time)
            if adder is None or self._rebuilt(drive):
                adder = Adder(*add(self._parts(loaded, time), 0.0))
            yield Added(
                [adder.scaled(factor, doubt)],
                [(factor, loaded.field)] * (drive.place == "source"),
                loaded.field.estimated,
            )

    def steps(self, first: int) -> Iterator[Added]:
        """From the step that starts at ``first``, without end."""
        sources = [(1.0, field) for drive, field in self._constant if drive.place == "source"]
        constant = itertools.repeat(Added([Adder(*self.constant)] if self.constant else [], sources))
        if not self._others:
            return constant
        each = zip(constant, *(self._of_one(one, first) for one in self._others), strict=False)
        return (
            Added(
                [a for part in parts for a in part.adders],
                [s for part in parts for s in part.sources],
                tuple(k for part in parts for k in part.sampled),
            )
            for parts in each
        )
