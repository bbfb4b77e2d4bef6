"""method="dilated": the quantum time-marching algorithm itself, run on an MPS."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from qlbm_tn.backends import blas
from qlbm_tn.errors import DeviceMemoryError
from qlbm_tn.lbm.roots import rescale
from qlbm_tn.methods import march
from qlbm_tn.methods.budget import require_certifiable
from qlbm_tn.methods.dilated import amplified, unitary
from qlbm_tn.methods.dilated.result import DilatedResult
from qlbm_tn.methods.dilated.stages import Record, Stage, to_amplitudes
from qlbm_tn.methods.job import Job
from qlbm_tn.methods.result import Result, Snapshot
from qlbm_tn.tensor.compress import orthonormalisation_allowance
from qlbm_tn.tensor.mps import MPS


def seconds(job: Job) -> float | None:
    """A rough estimate, where there is one. Raises ``InputError`` for an amplification that is out of reach."""
    job.problem.require_plain("dilated")
    return None if job.settings.amplification == "none" else amplified.seconds(job)


@blas.one_thread()
def run(job: Job) -> Result:
    settings = job.settings
    require_certifiable(settings.epsilon, job.problem.steps, march.rounding_per_step(job), settings.dtype)
    record = Record({"encoding": settings.encoding, "amplification": "none"})
    if settings.amplification != "none":
        stages = amplified.stages(job, record)
    else:
        stages = (unitary.whole if settings.encoding == "tight" else unitary.rescaled_branch)(job, record)
    reached: tuple[Stage, Snapshot] | None = None
    try:
        with job.backend.guarded():
            for reached in _snapshots(job, stages, record):
                stage, snapshot = reached
                row = (stage.bond, stage.dropped, snapshot.error_bound, snapshot.mass, snapshot.phi.norm())
                job.observer.record(snapshot.step, *row, functools.partial(dataclasses.replace, snapshot))
    except DeviceMemoryError as error:
        if reached:
            stage, snapshot = reached
            on_host = job.snapshot(snapshot.step, snapshot.state.to_host(), snapshot.error_bound)
            record.tensors = {name: state.to_host() for name, state in record.tensors.items()}
            error.result = _result(job, record, stage.blocks.to_host(), on_host)
        raise
    result = _result(job, record, stage.blocks, snapshot)
    advice = 'Use fewer steps, a larger epsilon, or encoding "tight"' if settings.encoding == "paper" else None
    return record.budget.settle(result, result.error_bound, settings.strict, settings.max_bond, advice)


def _result(job: Job, record: Record, blocks: MPS, last: Snapshot) -> DilatedResult:
    """The probability is read off the branch that the gates left, and not worked out from phi."""
    shrinkage = blocks.log10_norm() - last.step * math.log10(record.details["alpha"])
    probability = min(0.0, 2 * shrinkage) if job.reference_norm else 0.0
    return job.result(
        last, "dilated", record.details, record.tensors, kind=DilatedResult, log10_probability=probability
    )


def _snapshots(job: Job, stages: Iterator[Stage], record: Record) -> Iterator[tuple[Stage, Snapshot]]:
    """Turn each flagged branch into h. Behind an oracle that was only interpolated, a march certifies it."""
    problem, epsilon = job.problem, job.settings.epsilon
    count, factor = problem.lattice.size, to_amplitudes(job)
    for step, stage in enumerate(stages):
        g = stage.blocks.map_site(job.layout.centre, factor * np.eye(count, stage.blocks.sizes[job.layout.centre]))
        h, error = rescale(g, job.flow, 0.5, epsilon / 100, job.backend)
        h, bound = h * job.reference_norm, factor * stage.bound + error
        if not record.proved and job.reference_norm:
            if not step:
                companion = march.March(job, epsilon / 4)
                witness, budget = iter(companion.stepper), companion.budget
            if marched := next(witness, None):
                gap = h - marched[0].to_mps()
                bound = budget.bound + gap.norm() / job.reference_norm + 4 * orthonormalisation_allowance(gap)
            else:
                return
        yield stage, job.snapshot(step, h, bound)
