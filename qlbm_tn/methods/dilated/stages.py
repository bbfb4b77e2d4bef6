"""What the routes of the dilated method share. States here are divided by the reference norm."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.lbm.roots import rescale
from qlbm_tn.methods.budget import Budget, require_certifiable
from qlbm_tn.methods.job import Job
from qlbm_tn.tensor.compress import Approximation, compress
from qlbm_tn.tensor.mps import MPS


class Stage(NamedTuple):
    """The flagged branch after some steps, times alpha for each of them: g, or psi under the paper's encoding."""

    blocks: MPS
    bond: int
    dropped: float
    bound: float


@dataclass
class Record:
    """What a route fills in as it runs."""

    details: dict[str, Any]
    tensors: dict[str, MPS] = field(default_factory=dict)
    proved: bool = True  # whether the bounds of its stages are
    budget: Budget = field(init=False)

    def open_budget(self, job: Job, rounding: float, share: float = 1.0) -> Budget:
        """For the flagged branch. A twentieth of epsilon is kept for reading it out."""
        epsilon, paper = job.settings.epsilon, job.settings.encoding == "paper"
        growth = job.growth.log_rho if paper else job.growth.log_step_norm
        require_certifiable(epsilon, job.problem.steps, rounding, job.settings.dtype)
        reserve = epsilon * (1 - 0.95 * share / to_amplitudes(job))
        self.budget = Budget(epsilon, job.problem.steps, growth, rounding, reserve)
        return self.budget


def to_amplitudes(job: Job) -> float:
    """The first blocks of the flagged branch times this are g."""
    return 1 / math.sqrt(job.problem.omega) if job.settings.encoding == "paper" else 1.0


def initial_blocks(job: Job) -> Approximation:
    """g(0), or psi(0) under the paper's encoding."""
    problem, centre, paper = job.problem, job.layout.centre, job.settings.encoding == "paper"
    tolerance = job.settings.epsilon / 50 * math.exp(-min(job.growth.log_rho * problem.steps, 60.0))
    g, error = rescale(job.start.state, job.flow, -0.5, tolerance if paper else job.epsilon_at_start / 50, job.backend)
    if not paper:
        return Approximation(g, error + job.start.error)
    count, omega = problem.lattice.size, problem.omega
    phi = job.field.state * (math.sqrt(1 - omega) / (job.reference_norm or 1.0))
    psi = g.map_site(centre, math.sqrt(omega) * np.eye(count + 1, count)) + phi.map_site(
        centre, np.eye(count + 1)[:, -1:]
    )
    compressed = compress(psi, 0.0)
    return Approximation(compressed.state, compressed.error + error + job.start.error)
