"""What the paper's algorithms would cost on a quantum computer. docs/circuit-costs.md explains each row."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlbm_tn.errors import AccuracyWarning, BudgetError, InputError
from qlbm_tn.methods import march
from qlbm_tn.methods.dilated.grover import log10_best_rounds
from qlbm_tn.planning.choice import duration
from qlbm_tn.problem.problem import Problem, require_problem
from qlbm_tn.problem.regridding import regridded
from qlbm_tn.problem.sources import Formula
from qlbm_tn.quantum import paper_circuits
from qlbm_tn.quantum.algorithm import encode_linear_system, log_alpha, paper_amplifier
from qlbm_tn.quantum.circuit import Cost, cost, in_turn, relocation
from qlbm_tn.quantum.encoding import BlockEncoding
from qlbm_tn.quantum.gates import Gate, holding
from qlbm_tn.quantum.grid import Grid
from qlbm_tn.quantum.polynomial import phase_step
from qlbm_tn.quantum.preparation import log10_runs, prepared, weight_of
from qlbm_tn.quantum.step_encodings import SmoothStep, tight_encoding
from qlbm_tn.results.field import MpsField
from qlbm_tn.results.quantities import Quantity
from qlbm_tn.results.result import Result
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.simulation import plan
from qlbm_tn.tensor.time_sites import log_inverse_norm

BASES = {
    "exact": "counted from the circuit, or proved",
    "synthesis": "a rotation is taken to need three T gates for each bit of its precision",
    "simulated": "rests on a run, which finds the final norm and the quantity",
    "bound": "a proved bound on the costly side",
    "asymptotic": "from the paper's theorem, with its unknown constant set to 1",
}
_MARKS = {"exact": "", "synthesis": "t", "simulated": "s", "bound": "b", "asymptotic": "a"}
_FIRST_ROWS = ("qubits", "work_qubits", "ancillas", "stated_ancillas", "alpha", "stated_alpha")
_LN10 = math.log(10)
# A run that is expected to take longer than this is not made unasked.
_INSTANT = 1.0
# No state is asked to be loaded more closely than this, which is near what float64 can prove.
_CLOSEST_LOADING = 1e-9
# A study of grids goes up to this many nodes on the longest axis, and leaves out a run of more seconds than this.
_FINEST, _BEARABLE = 2**20, 60.0


class Figure(NamedTuple):
    """One number of ``Resources``.

    Attributes:
        value: the number, or its logarithm in a row whose name begins with ``log10_``.
        basis: what it rests on: "exact", "synthesis", "simulated", "bound" or "asymptotic".
    """

    value: float
    basis: str = "exact"


def weakest(*figures: Figure) -> str:
    """The basis of a figure that follows from these."""
    return max((figure.basis for figure in figures), key=[*BASES].index)


def power(log10: float) -> str:
    return f"{10**log10:.4g}" if abs(log10) < 300 else f"10^{log10:.4g}"


def _cell(row: str, figure: Figure | None) -> str:
    if figure is None:
        return "-  "
    if row.startswith("log10_"):
        text = power(figure.value)
    else:
        text = f"{figure.value:,}" if isinstance(figure.value, int) and figure.value < 1e10 else f"{figure.value:.7g}"
    return f"{text} {_MARKS[figure.basis]:1}"


@dataclass(frozen=True)
class Resources:
    """What the paper's algorithms would cost on a quantum computer. ``print`` gives the table.

    Attributes:
        columns: a ``Figure`` at ``columns[algorithm][row]``.
        encodings: the factors and the ancillas of the paper's block encodings, as built and as stated.
        notes: why a column or a row is missing, or may mislead.
        quantity: the one whose reading the totals include, if any, as a classical run found it.
        method: the method of that run.
        seconds: how long that run took.
    """

    columns: dict[str, dict[str, Figure]]
    encodings: dict[str, dict[str, float]]
    notes: tuple[str, ...]
    quantity: Quantity | None = None
    method: str | None = None
    seconds: float | None = None

    def __str__(self) -> str:
        present = [row for rows in self.columns.values() for row in rows]
        lines = [f"{'':24}" + "".join(f"{name:>14}  " for name in self.columns)]
        for row in dict.fromkeys([*(row for row in _FIRST_ROWS if row in present), *present]):
            cells = "".join(f"{_cell(row, rows.get(row)):>16}" for rows in self.columns.values())
            lines.append(f"{row.removeprefix('log10_').replace('_', ' '):24}{cells}")
        used = {figure.basis for rows in self.columns.values() for figure in rows.values()}
        lines += ["", *(f"{mark}: {BASES[basis]}" for basis, mark in _MARKS.items() if mark and basis in used)]
        if self.seconds is not None:
            lines.append(f'On this computer, method "{self.method}" took {duration(self.seconds)} for {self.quantity}.')
        return "\n".join([*lines, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """Return the whole table as plain values."""
        columns = {name: {row: f._asdict() for row, f in rows.items()} for name, rows in self.columns.items()}
        found = {"columns": columns, "encodings": self.encodings, "notes": list(self.notes), "bases": BASES}
        if self.quantity is None:
            return found
        run = {"value": self.quantity.value, "bound": self.quantity.bound, "method": self.method}
        return found | {"classical": run | {"seconds": self.seconds}}


def resources(
    problem: Problem, epsilon: float | None = None, *, simulate: bool | None = None, quantity: str | None = None
) -> Resources:
    """Count the qubits, gates and repetitions that each of the paper's algorithms would need.

    Args:
        problem: a case that has a circuit.
        epsilon: the error that the algorithms may make. Left out, it is the case's own.
        simulate: whether a run finds the final norm, which the success probability needs. Left out, one does if it is
            instant, or if there is a quantity.
        quantity: the name of one of the case's ``quantities``. The totals then include reading it to the relative
            error ``epsilon``, and stand beside the time of our own run.

    Returns:
        The table.

    Raises:
        InputError: for a case that has no circuit, or a quantity that it does not name.
        BudgetError: for a quantity that is too near to zero.
    """
    return _Study(require_problem(problem), epsilon, simulate, quantity).table()


def on_other_grids(
    problem: Problem, epsilon: float | None, simulate: bool | None, quantity: str | None
) -> dict[int, Resources]:
    """The same physics at the same tau, on grids a factor of 4 apart, by the nodes of their longest axis."""
    own, solver = max(problem.shape), dataclasses.asdict(problem.solver) | {"snapshots": (), "probes": ()}
    scalable = all(isinstance(source, Formula) for source in (*problem.velocity, *problem.initial))
    found = {}
    for power in range(-20, 21):
        shape = [int(length * 4.0**power) for length in problem.shape]
        if power and min(shape) >= 8 and max(shape) <= max(own, _FINEST * scalable):
            # A grid is left out where it is too coarse for the flow, or its run too long.
            strictly = warnings.catch_warnings(action="error", category=AccuracyWarning)
            with contextlib.suppress(InputError, BudgetError, AccuracyWarning), strictly:
                other, asked = regridded(problem, problem.solver.quantities, shape, 16.0**-power)
                other = other.replace(solver=solver | {"quantities": asked, "max_seconds": _BEARABLE})
                found[max(shape)] = resources(other, epsilon, simulate=simulate, quantity=quantity)
    return found


class _Algorithm(NamedTuple):
    """A run takes its ``step`` 10^``log10_steps`` times. ``rows`` are those that only it can work out."""

    encoding: str
    rows: dict[str, Figure]
    step: Cost
    log10_steps: Figure
    log10_queries: Figure
    log10_probability: Figure | None


class _Study:
    def __init__(self, problem: Problem, epsilon: float | None, simulate: bool | None, quantity: str | None) -> None:
        settings = problem.solver.updated({"epsilon": epsilon})
        self._problem, self._grid, self._epsilon = problem, Grid(problem, "resources"), settings.epsilon
        self._weight = None if quantity is None else weight_of(problem, settings, quantity, "quantity")
        plain = dataclasses.replace(settings, method="auto", encoding="tight", amplification="none", dtype="float64")
        plain = dataclasses.replace(plain, snapshots=(), probes=(), strict=True, grid_check=False)
        self._inputs = Inputs(problem, dataclasses.replace(plain, epsilon=1e-4, relative_to="input", quantities={}))
        self._growth, self._notes = self._inputs.growth, list[str]()
        self._run: Result | None = None
        if quantity is not None:
            if simulate is False:
                raise InputError("the cost of reading a quantity depends on its value, so simulate cannot be False.")
            asked: dict[str, Any] = {"relative_to": "quantities", "quantities": {quantity: plain.quantities[quantity]}}
            self._run = plan(problem, **dataclasses.asdict(plain) | asked).run()
        self._quantity = self._run and self._run.quantities[quantity or ""]
        if self._quantity and not self._quantity.value:
            raise InputError(f'the quantity "{quantity}" is zero, so it cannot be read to a relative error.')
        self._decay = _decay(self._inputs, self._run or _instant_run(self._inputs, simulate))

    @property
    def _allowed(self) -> float:
        """The error that g may have at the end, over its norm at the start."""
        if not (self._quantity and self._weight):
            return self._epsilon
        return self._epsilon * abs(self._quantity.value) / (2 * self._weight.norm * self._inputs.reference_norm)

    def table(self) -> Resources:
        problem, growth, notes = self._problem, self._growth, self._notes
        if not growth.proved:
            notes.append("alpha and the growth factors come from samples of the velocity, so they are estimates.")
        if not self._decay:
            notes.append("no success probability: the field has no mass to bound it by. Ask for a simulation.")
        tight = tight_encoding(self._grid, growth)
        found = {"tight": self._marching("tight", tight)}
        linear = {"linear tight": self._linear("tight", tight, growth.log_step_norm)}
        encodings: dict[str, dict[str, float]] = {}
        with self._noting():
            gates = SmoothStep(self._grid, self._allowed).gates
            found["smooth"] = self._marching("smooth", BlockEncoding(gates, self._grid.qubits, 1))
        with self._noting():
            built, stated = paper_circuits.paper_encodings(self._grid), paper_circuits.stated(problem)
            for name, one in built.items():
                encodings[name] = {"alpha": one.alpha, "ancillas": one.ancillas}
                encodings[name] |= {f"stated_{k}": v for k, v in stated[name]._asdict().items()} if stated else {}
            found["paper"] = self._marching("paper", paper := built["B-hat"])
            found["paper"].rows.update({k: Figure(v) for k, v in encodings["B-hat"].items() if k.startswith("stated")})
            linear["linear paper"] = self._linear("paper", paper, growth.log_rho)
            amplifier = paper_amplifier(problem, growth, self._allowed)
            found["amplified"] = self._marching("paper", paper, amplifier.degree)
            found["amplified"].rows["alpha"] = Figure(amplifier.new_alpha)
        distance = math.expm1(min(growth.log_rho, 10.0)) + growth.log_step_norm * problem.steps
        if "smooth" in found and distance > self._epsilon:
            notes.append(
                f"the smooth encoding may end about {min(distance, 1.0):.1g} from the exact LBM, which is more than "
                'epsilon: the grid is coarse, or the flow has a divergence. Method "dilated" measures that distance.'
            )
        columns = {name: self._column(one) for name, one in (found | linear).items()}
        ran = (self._quantity, self._run.method, self._run.seconds) if self._run else (None, None, None)
        return Resources(columns, encodings, tuple(dict.fromkeys(notes)), *ran)

    @contextlib.contextmanager
    def _noting(self, preface: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._notes.append(f"{preface}{error}")

    def _marching(self, encoding: str, step: BlockEncoding, degree: int = 1) -> _Algorithm:
        """A step of degree 1 is the encoding itself. Any other is the circuit of ``amplify``."""
        steps, ancilla = self._problem.steps, tuple(range(step.qubits, step.qubits + step.ancillas + (degree > 1)))
        counter = tuple(range(ancilla[-1] + 1, ancilla[-1] + 1 + steps.bit_length()))
        parts = [(degree, cost(step.gates)), (1, cost(relocation(counter, ancilla)))]
        if degree > 1:
            parts += [(degree + 1, cost(phase_step(1.0, step.ancilla, ancilla[-1]))), (2, cost([Gate("h", 0)]))]
        rows = {"qubits": Figure(step.qubits + len(ancilla) + len(counter)), "ancillas": Figure(len(ancilla))}
        rows |= {"alpha": Figure(step.alpha), "polynomial_degree": Figure(degree)}
        lost = 2 * steps * log_alpha(self._problem, self._growth, encoding, degree > 1) / _LN10
        probability = (decay := self._decay.get(encoding)) and decay._replace(value=min(decay.value - lost, 0.0))
        counts = Figure(math.log10(steps or 1e-300)), Figure(math.log10(max(steps * degree, 1)))
        return _Algorithm(encoding, rows, in_turn(parts), *counts, probability)

    def _linear(self, encoding: str, step: BlockEncoding, log_norm: float) -> _Algorithm:
        """Here a step is one call of the encoding of L."""
        steps, system = self._problem.steps, encode_linear_system(step, self._problem.steps)
        inverse, largest = log_inverse_norm(log_norm, steps) / _LN10, 1 + math.exp(log_norm)
        rows = {"qubits": Figure(system.qubits + system.ancillas), "ancillas": Figure(system.ancillas)}
        rows |= {
            "alpha": Figure(system.alpha),
            "largest_singular_value": Figure(largest, "bound"),
            "log10_least_singular_value": Figure(-inverse, "bound"),
            "log10_condition_number": Figure(math.log10(largest) + inverse, "bound"),
        }
        digits = max(1.0, math.log(max(steps, 1) / self._allowed) + log_norm * steps)
        queries, probability = Figure(math.log10(system.alpha * digits) + inverse, "asymptotic"), None
        if decay := self._decay.get(encoding):
            # The steps + 1 final copies, against as many earlier states of norm up to Gamma.
            odds = math.log10(max(steps, 1e-300) / (steps + 1)) + 2 * log_norm * steps / _LN10 - decay.value
            probability = Figure(-_log10_sum([0.0, odds]), "bound")
        return _Algorithm(encoding, rows, cost(system.gates), queries, queries, probability)

    def _loading(self, encoding: str) -> Cost | None:
        """Of the initial state and, for a quantity, of its weight too, each under the control of the test."""
        with self._noting("no total, since a state cannot be prepared: "):
            epsilon = self._epsilon if self._weight is None else max(self._allowed / 2, _CLOSEST_LOADING)
            gates = prepared(self._grid, encoding, epsilon).gates
            if self._weight is None:
                return cost(gates)
            gates += prepared(self._grid, encoding, epsilon, self._weight).gates
            return cost(gate.controlled(((self._grid.qubits, 1),)) for gate in gates)
        return None

    @functools.cached_property
    def _loadings(self) -> Mapping[bool, Cost | None]:
        """By whether the encoding is the paper's."""
        papers = self._problem.tau > 1 and not self._problem.scheme.features
        return {paper: self._loading("paper" if paper else "tight") for paper in {False, papers}}

    def _repetitions(self, encoding: str, probability: Figure) -> tuple[dict[str, Figure], Figure]:
        """With the runs that the totals count."""
        runs = log10_best_rounds(probability.value)
        runs = math.log10(2 * math.floor(10**runs) + 1) if runs < 15 else runs + math.log10(2)
        rows = {"log10_success_probability": probability.value, "log10_repetitions": -probability.value}
        rows["log10_amplified_repetitions"] = runs
        if self._weight:
            shrunk = (probability.value - self._decay[encoding].value) / 2
            sampling, runs = log10_runs(math.log10(self._allowed) + shrunk)
            rows |= {"log10_runs_by_sampling": sampling, "log10_runs_by_estimation": runs}
        return {row: Figure(value, probability.basis) for row, value in rows.items()}, Figure(runs, probability.basis)

    def _column(self, algorithm: _Algorithm) -> dict[str, Figure]:
        encoding, rows, step, steps, queries, probability = algorithm
        qubits, loading = int(rows["qubits"].value), self._loadings[encoding == "paper"]
        counted = Figure(0, "exact" if step.exact else "bound")
        parts = [(steps.value, step), (0.0, loading or Cost())]
        # The errors of all the rotations of a run add up to what is allowed.
        rotations = _log10_sum([times + math.log10(max(part.rotations, 1)) for times, part in parts])
        lost = (self._decay[encoding].value - probability.value) / 2 if probability else 0.0
        bits = (rotations - math.log10(self._allowed) + lost) / math.log10(2)
        synthesised = weakest(counted, Figure(0, "synthesis"))

        rows = rows | {"qubits": Figure(qubits + bool(self._weight)), "work_qubits": Figure(step.work_qubits)}
        for name in ("gates", "toffolis", "oracle_calls", "cx", "depth"):
            rows[f"{name}_per_step"] = Figure(getattr(step, name), "exact" if "oracle" in name else counted.basis)
        rows |= {"t_gates_per_step": Figure(step.all_t_gates(bits), synthesised), "log10_queries_per_run": queries}
        if probability:
            repetitions, runs = self._repetitions(encoding, probability)
            rows |= repetitions | {"log10_total_queries": Figure(runs.value + queries.value, weakest(runs, queries))}
        if not loading:
            return rows
        rows |= {f"preparation_{name}": Figure(getattr(loading, name)) for name in ("gates", "toffolis", "cx")}

        def of_a_run(name: str) -> float:
            sizes = (part.all_t_gates(bits) if name == "t_gates" else getattr(part, name) for _, part in parts)
            return _log10_sum([times + math.log10(max(size, 1)) for (times, _), size in zip(parts, sizes, strict=True)])

        rows["log10_gates_per_run"] = Figure(of_a_run("gates"), weakest(counted, steps))
        if probability:
            if runs.value:  # a reflection stands between two runs
                parts.append((0.0, cost([Gate("z", qubits, controls=holding(range(qubits - 1), 0))])))
            for name in ("gates", "cx", "depth", "t_gates"):
                basis = weakest(runs, steps, Figure(0, synthesised) if name == "t_gates" else counted)
                rows[f"log10_total_{name}"] = Figure(runs.value + of_a_run(name), basis)
            if shots := rows.get("log10_runs_by_sampling"):
                total = rows["log10_total_cx"]
                rows["log10_total_cx_by_sampling"] = total._replace(value=total.value - runs.value + shots.value)
        return rows


def _log10_sum(logs: Sequence[float]) -> float:
    return float(np.logaddexp.reduce(np.multiply(logs, _LN10))) / _LN10


def _instant_run(inputs: Inputs, simulate: bool | None) -> Result | None:
    if not inputs.reference_norm or simulate is False:
        return None
    if simulate or inputs.problem.uniform_velocity or march.seconds(inputs) < _INSTANT:
        with contextlib.nullcontext() if simulate else contextlib.suppress(BudgetError, InputError):
            chosen = plan(inputs.problem, **dataclasses.asdict(inputs.settings))
            if simulate or (chosen.seconds or 0.0) < _INSTANT:
                with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # its caller judges the bound
                    return chosen.run()
    return None


def _decay(inputs: Inputs, result: Result | None) -> Mapping[str, Figure]:
    """By encoding, log10 of the final squared norm over the first: of g, or of psi."""
    problem = inputs.problem
    if not inputs.reference_norm:
        return {}
    if result:
        g, phi = (part.norm() / inputs.reference_norm for part in (result.amplitudes(), result.phi))
        squares = {"tight": g**2, "smooth": g**2, "paper": problem.omega * g**2 + (1 - problem.omega) * phi**2}
        if g > 10 * result.error_bound or result.quantities:
            return {name: Figure(math.log10(max(value, 1e-300)), "simulated") for name, value in squares.items()}
    if any(face.law.reflected < 0 for pair in problem.boundary for face in pair):
        return {}
    # Mass is conserved but for decay, and neither norm is below that of the mean of phi.
    mass, error = abs(MpsField(inputs.field.state, inputs.layout).sum()), inputs.field.error
    if (least := (mass / math.sqrt(math.prod(problem.shape)) - error) / (inputs.reference_norm + error)) <= 1e-13:
        return {}
    log10 = 2 * (math.log10(least) - problem.decay * problem.steps / _LN10)
    return dict.fromkeys(("tight", "smooth", "paper"), Figure(log10, "bound"))
