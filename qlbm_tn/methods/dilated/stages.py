"""What the routes of the dilated method share. States here are divided by the reference norm."""

import math
from typing import NamedTuple

import numpy as np

from qlbm_tn.quantum.algorithm import log_alpha, simulated_step
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.run.budget import AGAINST_GROWTH, Budget
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.ledger import Ledger
from qlbm_tn.scheme.roots import rescale
from qlbm_tn.tensor.compress import Approximation, compress
from qlbm_tn.tensor.mps import MPS


class Stage(NamedTuple):
    """The flagged branch after some steps, times alpha for each of them: g, or psi under the paper's encoding."""

    blocks: MPS
    bond: int
    dropped: float
    bound: float
    proved: bool = True  # whether that bound is, against the exact LBM


def step_of(inputs: Inputs) -> BlockEncoding:
    return simulated_step(Grid(inputs.problem), inputs.settings.encoding, inputs.growth, inputs.settings.epsilon)


def open_budget(ledger: Ledger, rounding: float, share: float = 1.0) -> Budget:
    """For the flagged branch. A twentieth of epsilon is kept for reading it out."""
    inputs, settings = ledger.inputs, ledger.inputs.settings
    reserve = settings.epsilon * (1 - 0.95 * share / to_amplitudes(inputs))
    if settings.encoding == "paper":
        growth, advice = inputs.growth.log_rho, 'Use fewer steps, a larger epsilon, or encoding "tight"'
    else:
        growth, advice = log_alpha(inputs.problem, inputs.growth, settings.encoding, False), AGAINST_GROWTH
    ledger.budget = Budget(settings, inputs.problem.steps, growth, rounding, reserve, against_growth=advice)
    return ledger.budget


def to_amplitudes(inputs: Inputs) -> float:
    """The first blocks of the flagged branch times this are g."""
    return 1 / math.sqrt(inputs.problem.omega) if inputs.settings.encoding == "paper" else 1.0


def initial_blocks(inputs: Inputs) -> Approximation:
    """g(0), or psi(0) under the paper's encoding."""
    problem, centre, paper = inputs.problem, inputs.layout.centre, inputs.settings.encoding == "paper"
    tolerance = inputs.settings.epsilon / 50 * math.exp(-min(inputs.growth.log_rho * problem.steps, 60.0))
    g, error = rescale(
        inputs.start.state, inputs.flow, -0.5, tolerance if paper else inputs.epsilon_at_start / 50, inputs.backend
    )
    if not paper:
        return Approximation(g, error + inputs.start.error)
    count, omega = problem.lattice.size, problem.omega
    phi = inputs.field.state * (math.sqrt(1 - omega) / (inputs.reference_norm or 1.0))
    psi = g.map_site(centre, math.sqrt(omega) * np.eye(count + 1, count)) + phi.map_site(
        centre, np.eye(count + 1)[:, -1:]
    )
    compressed = compress(psi, 0.0)
    return Approximation(compressed.state, compressed.error + error + inputs.start.error)
