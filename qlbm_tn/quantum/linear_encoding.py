"""The HAM-T oracle and the block encoding of the padded L. Their system is the time, and then that of a step."""

from qlbm_tn.problem.problem import Problem
from qlbm_tn.quantum.algorithm import encode
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Gate, holding
from qlbm_tn.quantum.grid import require_circuit
from qlbm_tn.support.values import read_count, refusal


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
