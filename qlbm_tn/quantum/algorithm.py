"""The time-marching algorithm of a problem: the encoding of its step, and its dilated circuit."""

import dataclasses
import math

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.problem.settings import ENCODINGS, Settings
from qlbm_tn.problem.sources import mesh
from qlbm_tn.quantum import gates, paper_circuits
from qlbm_tn.quantum.circuit import Circuit
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.polynomial import Amplifier
from qlbm_tn.quantum.tight import tight_encoding
from qlbm_tn.scheme.growth import Growth, step_growth
from qlbm_tn.support.values import read_choice


def require_encoding(problem: Problem, settings: Settings) -> None:
    if settings.encoding == "paper":
        paper_circuits.require_paper_encoding(problem)
    elif settings.amplification != "none":
        raise InputError(
            f'amplification = "{settings.amplification}" needs encoding "paper". The alpha of the tight encoding is '
            "already the norm of the step, so there is nothing to amplify."
        )


def _delta(problem: Problem) -> float:
    return 1 / (2 * max(problem.steps, 1))


def log_alpha(problem: Problem, growth: Growth, encoding: str, amplified: bool) -> float:
    """What one step divides the flagged branch by."""
    if encoding == "tight":
        return growth.log_step_norm
    return growth.log_rho - math.log1p(-_delta(problem)) if amplified else math.log(paper_circuits.paper_alpha(problem))


def paper_amplifier(problem: Problem, growth: Growth, epsilon: float) -> Amplifier:
    """The polynomial of the paper's theorem, for an error of epsilon sqrt(omega) in psi, and so epsilon in g."""
    steps = max(problem.steps, 1)
    precision = epsilon * math.sqrt(problem.omega) / steps * math.exp(-1 - growth.log_rho * steps)
    if precision < 1e-290:
        raise InputError(
            f"steps = {problem.steps}: the paper's Gamma is 10^{growth.log_rho * steps / math.log(10):.0f}, which "
            'no amplification can outweigh. Use encoding "tight".'
        )
    return Amplifier(paper_circuits.paper_alpha(problem), math.exp(growth.log_rho), _delta(problem), precision)


def encode(problem: Problem, encoding: str = "tight", *, growth: Growth | None = None) -> BlockEncoding:
    """One step: of g under ``"tight"``, and of psi, as B-hat, under ``"paper"``."""
    grid = Grid(require_problem(problem))
    if read_choice("encoding", encoding, ENCODINGS) == "paper":
        return paper_circuits.paper_encodings(grid)["B-hat"]
    return tight_encoding(grid, growth or step_growth(problem))


def paper_encodings(problem: Problem) -> dict[str, BlockEncoding]:
    """Every encoding of the paper's section 4, by the paper's name for its matrix. Needs tau > 1."""
    return paper_circuits.paper_encodings(Grid(require_problem(problem)))


def marching_circuit(grid: Grid, step: BlockEncoding) -> Circuit:
    plain = step.circuit(grid.problem.steps)
    registers = {name: plain.registers[name] for name in ("counter", "ancilla")} | {"block": grid.block}
    registers |= {f"node_{name}": axis for name, axis in zip("xyz", grid.axes, strict=False)}
    return dataclasses.replace(plain, registers=registers)


def circuit(problem: Problem, encoding: str = "tight", *, prepare: bool = True) -> Circuit:
    """The circuit that ``method="dilated"`` runs. With ``prepare`` it first loads the initial state, node by node."""
    encoding = read_choice("encoding", encoding, ENCODINGS)
    step = encode(problem, encoding)
    grid = Grid(problem)
    marching = marching_circuit(grid, step)
    if not prepare:
        return marching
    if math.prod(problem.shape) > gates.TABLE_LIMIT:
        raise InputError(
            f"shape = {list(problem.shape)}: the initial state is loaded node by node, on up to "
            f"{gates.TABLE_LIMIT:,} nodes. Leave the loading out with prepare=False or --no-prepare."
        )
    nodes = mesh([0] * len(problem.shape), problem.shape)
    phi = sum((source.at(nodes) for source in problem.initial), np.zeros(problem.shape))
    if not phi.any():
        raise InputError("initial is zero everywhere, so there is no quantum state to prepare.")
    blocks = [np.sqrt(grid.coefficient(i, nodes)) * phi for i in range(problem.lattice.size)]
    if encoding == "paper":
        blocks = [*(math.sqrt(problem.omega) * block for block in blocks), math.sqrt(1 - problem.omega) * phi]
    return dataclasses.replace(marching, preparation=tuple(gates.prepare(np.ravel(blocks), step.system)))
