"""What the paper's algorithms would cost on a quantum computer, with the basis of every figure."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from qlbm_tn.errors import AccuracyWarning, BudgetError, InputError
from qlbm_tn.methods import march
from qlbm_tn.methods.dilated.grover import log10_best_rounds
from qlbm_tn.problem.methods import METHODS
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.quantum import paper_circuits
from qlbm_tn.quantum.algorithm import encode, log_alpha, paper_amplifier
from qlbm_tn.quantum.circuit import Counts, count, relocation
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.linear_encoding import encode_linear_system
from qlbm_tn.quantum.preparation import prepared
from qlbm_tn.quantum.qsvt import phase_step
from qlbm_tn.results.field import MpsField
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.simulation import plan
from qlbm_tn.tensor.time_sites import log_inverse_norm

BASES = {
    "exact": "counted from the circuit, or proved",
    "oracle": "leaves out the gates inside oracles for the velocity",
    "simulated": "rests on the final norm, from a run at epsilon 1e-4",
    "bound": "a proved bound on the costly side",
    "asymptotic": "from the paper's theorem, with its unknown constant set to 1",
}
_LN10 = math.log(10)
# A run that is expected to take longer than this is not made unasked.
_INSTANT = 1.0


class Figure(NamedTuple):
    """One number of ``Resources``.

    Attributes:
        value: the number, or its logarithm in a row whose name begins with ``log10_``.
        basis: what it rests on: "exact", "oracle", "simulated", "bound" or "asymptotic".
    """

    value: float
    basis: str = "exact"


@dataclass(frozen=True)
class Resources:
    """What the paper's algorithms would cost on a quantum computer.

    Attributes:
        columns: a ``Figure`` at ``columns[algorithm][row]``.
        encodings: the factors and the ancillas of the paper's block encodings.
        notes: why a column or a row is missing.
    """

    columns: dict[str, dict[str, Figure]]
    encodings: dict[str, dict[str, float]]  # the paper's, as built and as stated
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Return the whole table as plain values."""
        columns = {name: {row: f._asdict() for row, f in rows.items()} for name, rows in self.columns.items()}
        return {"columns": columns, "encodings": self.encodings, "notes": list(self.notes), "bases": BASES}


def resources(problem: Problem, epsilon: float | None = None, *, simulate: bool | None = None) -> Resources:
    """Count the qubits, gates and repetitions that each of the paper's algorithms would need.

    Args:
        problem: a case that has a circuit.
        epsilon: the error that the algorithms may make. Left out, it is the case's own.
        simulate: whether a run finds the final norm, which the success probability needs. Left out, one does if it is
            instant.

    Returns:
        The table.

    Raises:
        InputError: for a case that has no circuit.
    """
    settings = require_problem(problem).solver.updated({"epsilon": epsilon})
    problem.scheme.require_within(METHODS["dilated"].features, "dilated")
    plain = dataclasses.replace(
        settings,
        epsilon=1e-4,
        method="auto",
        encoding="tight",
        amplification="none",
        dtype="float64",
        relative_to="input",
        quantities={},
        grid_check=False,
    )
    inputs = Inputs(problem, dataclasses.replace(plain, snapshots=(), strict=True))
    growth, notes = inputs.growth, []
    if not growth.proved:
        notes.append("alpha and the growth factors come from samples of the velocity, so they are estimates.")
    decay = _decay(inputs, simulate)
    if not decay:
        notes.append("no success probability: the field has no mass to bound it by. Ask for a simulation.")

    def outcome(encoding: str, amplified: bool) -> Figure | None:
        each = log_alpha(problem, growth, encoding, amplified)
        return (
            decay[encoding]._replace(value=decay[encoding].value - 2 * problem.steps * each / _LN10) if decay else None
        )

    tight = encode(problem, growth=growth)
    columns = {"tight": _marching(problem, tight, 1, outcome("tight", False))}
    linear = {"linear tight": _linear(problem, tight, growth.log_step_norm, settings.epsilon, decay.get("tight"))}
    encodings: dict[str, dict[str, float]] = {}
    try:
        built, stated = paper_circuits.paper_encodings(Grid(problem)), paper_circuits.stated(problem)
        for name, one in built.items():
            encodings[name] = {"alpha": one.alpha, "ancillas": one.ancillas}
            encodings[name] |= {f"stated_{k}": v for k, v in stated[name]._asdict().items()} if stated else {}
        paper = built["B-hat"]
        columns["paper"] = _marching(problem, paper, 1, outcome("paper", False))
        columns["paper"] |= {k: Figure(v) for k, v in encodings["B-hat"].items() if k.startswith("stated")}
        linear["linear paper"] = _linear(problem, paper, growth.log_rho, settings.epsilon, decay.get("paper"))
        amplifier = paper_amplifier(problem, growth, settings.epsilon)
        columns["amplified"] = _marching(problem, paper, amplifier.degree, outcome("paper", True))
        columns["amplified"]["alpha"] = Figure(amplifier.new_alpha)
    except InputError as error:
        notes.append(str(error))
    columns |= linear
    for encoding in ("tight", "paper"):
        try:
            loading = count(prepared(Grid(problem), encoding, settings.epsilon).gates) if encoding in columns else None
        except InputError as error:
            notes.append(f"no count includes preparing the initial state: {error}")
            break
        for name in (encoding, f"linear {encoding}", *["amplified"] * (encoding == "paper")):
            if loading and name in columns:
                columns[name] |= _whole_run(columns[name], loading, None if "linear" in name else problem.steps)
    return Resources(columns, encodings, tuple(notes))


def _whole_run(rows: Mapping[str, Figure], loading: Counts, steps: int | None) -> dict[str, Figure]:
    """A run loads the state, and takes its ``steps``. Without those it makes its queries, each one step."""
    each, queries = rows["gates_per_step"], rows["log10_queries_per_run"]
    log10_steps = queries.value if steps is None else math.log10(steps or 1e-300)
    logs = [math.log10(max(loading.gates, 1)), log10_steps + math.log10(max(each.value, 1))]
    run = Figure(
        max(logs) + math.log10(1 + 10 ** -abs(logs[0] - logs[1])), queries.basis if steps is None else each.basis
    )
    found = {
        "preparation_gates": Figure(loading.gates),
        "preparation_toffolis": Figure(loading.toffolis),
        "log10_gates_per_run": run,
    }
    if repeats := rows.get("log10_amplified_repetitions"):
        found["log10_total_gates"] = Figure(
            run.value + repeats.value, repeats.basis if run.basis == "exact" else run.basis
        )
    return found


def _decay(inputs: Inputs, simulate: bool | None) -> Mapping[str, Figure]:
    """log10 of the final squared norm over the first, for g and for psi."""
    problem = inputs.problem
    if not inputs.reference_norm:
        return {}
    if simulate or (simulate is None and (problem.uniform_velocity or march.seconds(inputs) < _INSTANT)):
        with contextlib.nullcontext() if simulate else contextlib.suppress(BudgetError, InputError):
            chosen = plan(problem, **dataclasses.asdict(inputs.settings))
            if simulate or (chosen.seconds or 0.0) < _INSTANT:
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # judged below
                    result = chosen.run()
                g, phi = (part.norm() / inputs.reference_norm for part in (result.amplitudes(), result.phi))
                squares = {"tight": g**2, "paper": problem.omega * g**2 + (1 - problem.omega) * phi**2}
                if g > 10 * result.error_bound:
                    return {
                        name: Figure(math.log10(max(value, 1e-300)), "simulated") for name, value in squares.items()
                    }
    # Mass is conserved, and neither norm is below that of the mean of phi.
    mass = abs(MpsField(inputs.field.state, inputs.layout).sum())
    least = (mass / math.sqrt(math.prod(problem.shape)) - inputs.field.error) / (
        inputs.reference_norm + inputs.field.error
    )
    return dict.fromkeys(("tight", "paper"), Figure(2 * math.log10(least), "bound")) if least > 1e-13 else {}


def _gate_rows(counts: Counts) -> dict[str, Figure]:
    basis = "oracle" if counts.oracle_calls else "exact"
    return {
        "gates_per_step": Figure(counts.gates, basis),
        "toffolis_per_step": Figure(counts.toffolis, basis),
        "oracle_calls_per_step": Figure(counts.oracle_calls),
    }


def _repetition_rows(probability: Figure | None, log10_queries: Figure) -> dict[str, Figure]:
    rows = {"log10_queries_per_run": log10_queries}
    if probability is None:
        return rows
    log10 = min(probability.value, 0.0)
    runs = log10_best_rounds(log10)
    runs = math.log10(2 * math.floor(10**runs) + 1) if runs < 15 else runs + math.log10(2)
    total_basis = probability.basis if log10_queries.basis == "exact" else log10_queries.basis
    return rows | {
        "log10_success_probability": Figure(log10, probability.basis),
        "log10_repetitions": Figure(-log10, probability.basis),
        "log10_amplified_repetitions": Figure(runs, probability.basis),
        "log10_total_queries": Figure(runs + log10_queries.value, total_basis),
    }


def _marching(problem: Problem, step: BlockEncoding, degree: int, probability: Figure | None) -> dict[str, Figure]:
    """A step of degree 1 is the encoding itself. Any other is the circuit of ``amplify``."""
    ancilla = tuple(range(step.qubits, step.qubits + step.ancillas + (degree > 1)))
    counter = tuple(range(ancilla[-1] + 1, ancilla[-1] + 1 + problem.steps.bit_length()))
    parts = [(degree, count(step.gates)), (1, count(relocation(counter, ancilla)))]
    if degree > 1:
        parts += [(degree + 1, count(phase_step(1.0, step.ancilla, ancilla[-1]))), (2, Counts(1, 0, 0))]
    counts = Counts(*(sum(times * part[k] for times, part in parts) for k in range(3)))
    rows = {"qubits": Figure(step.qubits + len(ancilla) + len(counter)), "ancillas": Figure(len(ancilla))}
    rows |= {"alpha": Figure(step.alpha), "polynomial_degree": Figure(degree), **_gate_rows(counts)}
    return rows | _repetition_rows(probability, Figure(math.log10(max(problem.steps * degree, 1))))


def _linear(
    problem: Problem, step: BlockEncoding, log_norm: float, epsilon: float, decay: Figure | None
) -> dict[str, Figure]:
    """Here a step is one call of the encoding of L."""
    steps, system = problem.steps, encode_linear_system(step, problem.steps)
    inverse, largest = log_inverse_norm(log_norm, steps) / _LN10, 1 + math.exp(log_norm)
    rows = {"qubits": Figure(system.qubits + system.ancillas), "ancillas": Figure(system.ancillas)}
    rows |= {"alpha": Figure(system.alpha), **_gate_rows(count(system.gates))}
    rows |= {
        "largest_singular_value": Figure(largest, "bound"),
        "log10_least_singular_value": Figure(-inverse, "bound"),
        "log10_condition_number": Figure(math.log10(largest) + inverse, "bound"),
    }
    digits = max(1.0, math.log(max(steps, 1) / epsilon) + log_norm * steps)
    queries = Figure(math.log10(system.alpha * digits) + inverse, "asymptotic")
    if decay is None:
        return rows | _repetition_rows(None, queries)
    # The steps + 1 final copies, against as many earlier states of norm up to Gamma.
    odds = math.log10(max(steps, 1e-300) / (steps + 1)) + 2 * log_norm * steps / _LN10 - decay.value
    return rows | _repetition_rows(Figure(-max(odds, 0) - math.log10(1 + 10 ** -abs(odds)), "bound"), queries)
