"""The paper's two algorithms for a problem: the encoding of its step, its dilated circuit, and its linear system."""

import dataclasses
import math

from qlbm_tn.errors import InputError
from qlbm_tn.growth.bounds import Growth, step_growth
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.problem.settings import ENCODINGS, Settings
from qlbm_tn.quantum import paper_circuits
from qlbm_tn.quantum.circuit import Circuit
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Gate, holding
from qlbm_tn.quantum.grid import Grid, require_circuit
from qlbm_tn.quantum.polynomial import Amplifier
from qlbm_tn.quantum.preparation import prepared
from qlbm_tn.quantum.step_encodings import SmoothStep, tight_encoding
from qlbm_tn.support.values import read_choice, read_count, refusal

# The budget for loading the initial state, unless another is given.
_LOADING = 1e-9


def require_encoding(problem: Problem, settings: Settings) -> None:
    if settings.encoding == "paper":
        paper_circuits.require_paper_encoding(problem)
    elif settings.amplification != "none":
        raise InputError(
            f'amplification = "{settings.amplification}" needs encoding "paper". The alpha of the {settings.encoding} '
            "encoding is already the norm of the step, so there is nothing to amplify."
        )
    elif settings.encoding == "smooth":
        require_circuit(problem, 'encoding = "smooth"')


def _delta(problem: Problem) -> float:
    return 1 / (2 * max(problem.steps, 1))


def log_alpha(problem: Problem, growth: Growth, encoding: str, amplified: bool) -> float:
    """What one step divides the flagged branch by."""
    if encoding != "paper":
        return growth.log_step_norm if encoding == "tight" else 0.0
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


def encode(
    problem: Problem, encoding: str = "tight", *, growth: Growth | None = None, epsilon: float | None = None
) -> BlockEncoding:
    """Build the block encoding of one step.

    Args:
        problem: a case that has a circuit.
        encoding: "tight" for a step of g, "smooth" for nearly that step in plain gates on any grid, or "paper" for the
            paper's B-hat, which is a step of psi.
        growth: the problem's bounds on a step, if they are already known.
        epsilon: the error of a whole run, for which the smooth encoding fits its angles. Left out, it is the case's.

    Returns:
        The encoding, on the qubits of the block, x, y and z. Its ``precision`` bounds its distance from the exact step.

    Raises:
        InputError: for a case that this encoding does not cover.
    """
    grid, settings = Grid(require_problem(problem), "encode"), problem.solver.updated({"epsilon": epsilon})
    if read_choice("encoding", encoding, ENCODINGS) == "smooth":
        return SmoothStep(grid, settings.epsilon).encoding()
    return simulated_step(grid, encoding, growth or step_growth(problem), settings.epsilon)


def simulated_step(grid: Grid, encoding: str, growth: Growth, epsilon: float) -> BlockEncoding:
    """The unitary of ``encode``, in the form that gives the fewest MPOs."""
    if encoding == "paper":
        return paper_circuits.paper_encodings(grid)["B-hat"]
    return tight_encoding(grid, growth) if encoding == "tight" else SmoothStep(grid, epsilon).lumped


def paper_encodings(problem: Problem) -> dict[str, BlockEncoding]:
    """Build every block encoding of the paper's section 4.

    Args:
        problem: a case of the paper's scheme, with tau above 1.

    Returns:
        Each encoding, by the paper's name for its matrix.

    Raises:
        InputError: for any other case.
    """
    return paper_circuits.paper_encodings(Grid(require_problem(problem), "paper_encodings"))


def marching_circuit(grid: Grid, step: BlockEncoding) -> Circuit:
    plain = step.circuit(grid.problem.steps)
    registers = {name: plain.registers[name] for name in ("counter", "ancilla")} | {"block": grid.block}
    registers |= {f"node_{name}": axis for name, axis in zip("xyz", grid.axes, strict=False)}
    return dataclasses.replace(plain, registers=registers)


def circuit(
    problem: Problem, encoding: str = "tight", *, prepare: bool = True, epsilon: float | None = None
) -> Circuit:
    """Build the circuit that ``method="dilated"`` runs.

    Args:
        problem: a case that has a circuit, of any size.
        encoding: the block encoding of a step: "tight", "smooth" or "paper".
        prepare: whether the circuit first loads the initial state, with gates in proportion to its qubits.
        epsilon: the budget for the error of that loading, and the error of a run for which the smooth encoding fits its
            angles. Left out, the first is 1e-9, and the second is the case's own.

    Returns:
        The circuit, which can be counted, exported, and given to ``run_circuit``.

    Raises:
        InputError: for a case that has no circuit, or an initial field that is zero or too rough to load.

    Example:
        >>> qt.circuit(qt.Problem([16], 0.8, 3, [0.1], "1 + x")).qubits
        9
    """
    encoding = read_choice("encoding", encoding, ENCODINGS)
    grid = Grid(require_problem(problem), "circuit")
    marching = marching_circuit(grid, encode(problem, encoding, epsilon=epsilon))
    if not prepare:
        return marching
    loading = prepared(grid, encoding, Settings(_LOADING).updated({"epsilon": epsilon}).epsilon)
    return dataclasses.replace(marching, preparation=loading.gates, preparation_error=loading.error)


def _interval(start: int, stop: int, qubits: int) -> BlockEncoding:
    """The projector on start <= t < stop. A time lies below an end if it first differs from it at a 1 of that end."""
    gates = [Gate("x", qubits)]
    for end in (start, stop):
        for bit in range(qubits):
            if end >> bit & 1:
                gates.append(Gate("x", qubits, controls=holding(range(qubits - bit), (end >> bit) - 1)))
    return BlockEncoding(gates, qubits, 1)


def _time_qubits(steps: int) -> int:
    return max(1, (2 * read_count("steps", steps, 0)).bit_length())


def _step_and_count(step: Problem | BlockEncoding, steps: int | None, encoding: str) -> tuple[BlockEncoding, int]:
    if isinstance(step, Problem):
        require_circuit(step, "a block encoding of the linear system")
        return encode(step, encoding), step.steps if steps is None else read_count("steps", steps, 0)
    if not isinstance(step, BlockEncoding):
        raise refusal("step", step, "expected a Problem or a BlockEncoding.")
    return step, read_count("steps", steps, 0)


def ham_t(step: Problem | BlockEncoding, steps: int | None = None, *, encoding: str = "tight") -> BlockEncoding:
    """Encode HAM-T, the sum of |k><k| times the step over all times k before the last.

    Args:
        step: a problem, or the encoding of one step.
        steps: their number, which a problem supplies.
        encoding: that of a problem's step, "tight", "smooth" or "paper".

    Returns:
        An encoding with the time first.
    """
    unitary, count = _step_and_count(step, steps, encoding)
    return _interval(0, count, _time_qubits(count)).tensor(unitary)


def encode_linear_system(
    step: Problem | BlockEncoding, steps: int | None = None, *, encoding: str = "tight"
) -> BlockEncoding:
    """Encode the matrix L of the linear system, with its padding, from one call of HAM-T.

    Args:
        step: a problem, or the encoding of one step.
        steps: their number, which a problem supplies.
        encoding: that of a problem's step, "tight", "smooth" or "paper".

    Returns:
        An encoding with the time first, whose alpha is that of the step plus 2.
    """
    unitary, count = _step_and_count(step, steps, encoding)
    qubits, same = _time_qubits(count), BlockEncoding.identity(unitary.qubits)
    onwards = BlockEncoding.shift(qubits).tensor(same)
    copies = _interval(count, 2 * count, qubits).tensor(same)
    return BlockEncoding.identity(onwards.qubits) - onwards @ (ham_t(unitary, count) + copies)
