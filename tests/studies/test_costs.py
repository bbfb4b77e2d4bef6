import json
import math

import pytest
import qiskit
from click.testing import CliRunner

import qlbm_tn as qt
import reference
from qlbm_tn.cli.main import command
from qlbm_tn.quantum import circuit as synthesis, polynomial
from qlbm_tn.quantum.algorithm import paper_amplifier
from qlbm_tn.studies import costs

PAPER = qt.example("hill-2d").replace(tau=1.3, steps=30)


def test_the_report_agrees_with_the_circuits_and_the_runs():
    columns = qt.resources(PAPER).columns
    for name in ("tight", "paper"):
        circuit, rows = qt.circuit(PAPER, name, prepare=False), columns[name]
        assert rows["qubits"] == (circuit.qubits, "exact")
        assert rows["gates_per_step"].value == circuit.to_qasm().split("{")[1].split("}")[0].count(";")
        assert rows["toffolis_per_step"].value == circuit.counts.toffolis
    run = qt.simulate(PAPER, method="dilated", encoding="paper", amplification="auto")
    assert columns["amplified"]["polynomial_degree"].value == run.details["degree"]
    assert columns["amplified"]["log10_success_probability"].value == pytest.approx(run.log10_success_probability, 1e-3)
    assert 10 ** columns["tight"]["log10_success_probability"].value == pytest.approx(0.6528, 1e-3)
    assert columns["paper"]["stated_ancillas"].value == 54
    linear = columns["linear tight"]
    assert 10 ** linear["log10_condition_number"].value == pytest.approx(2 * 61)
    assert linear["log10_queries_per_run"].basis == "asymptotic"
    solved = qt.simulate(PAPER, method="linear-system").final_copy_probability
    assert 0.8 * solved < 10 ** linear["log10_success_probability"].value <= solved


def test_the_amplified_counts_are_those_of_the_amplified_circuit(monkeypatch):
    problem = qt.Problem([2], 2.0, 1, [0.0], "1")
    amplifier = paper_amplifier(problem, qt.simulate(problem).growth, 0.5)
    monkeypatch.setattr(polynomial, "phase_angles", lambda _: ([1.0] * (amplifier.degree + 1), 0.0))
    circuit = qt.amplify(qt.encode(problem, "paper"), 1, 0.5, amplifier.precision).circuit(1)
    rows = qt.resources(problem, 0.5).columns["amplified"]
    assert (rows["gates_per_step"].value, rows["toffolis_per_step"].value, 0) == circuit.counts
    assert rows["qubits"].value == circuit.qubits


def test_without_a_run_the_probability_is_a_lower_bound():
    problem = PAPER.replace(shape=[16, 16], velocity=reference.VORTEX, initial="1 + x", tau=0.8)
    bounded, run = (qt.resources(problem, simulate=way).columns["tight"] for way in (False, True))
    assert bounded["log10_success_probability"].basis == "bound"
    assert bounded["log10_success_probability"].value < run["log10_success_probability"].value
    assert "no mass" in qt.resources(problem.replace(initial="sin(2*pi*x/Nx)"), simulate=False).notes[0]


def test_the_command_costs_a_huge_case_and_says_why_a_column_is_missing():
    report = json.loads(CliRunner().invoke(command, ["resources", "huge", "--json"]).stdout)
    assert report["columns"]["tight"]["qubits"]["value"] == 60 + 3 + 1 + 33
    assert "paper" not in report["columns"]
    assert "needs tau > 1" in report["notes"][0]


SHEAR = ["0.1*sin(2*pi*y/Ny)", 0]
SLOW = [part.replace("0.1", "1e-4") for part in reference.VORTEX]
TRANSPILED = {
    "uniform": ([16, 16], [0.1, 0.05], {}, "tight"),
    "line": ([2**12], [0.1], {}, "tight"),
    "shear as a table": ([8, 8], SHEAR, {}, "tight"),
    "a varying line as a table": ([16], ["0.1*sin(2*pi*x/Nx)"], {}, "tight"),
    "shear": ([16, 16], SHEAR, {}, "smooth"),
    "vortex": ([2**20] * 2, SLOW, {}, "smooth"),
    "channel": ([64, 32], ["0.01*y/Ny*(1 - y/Ny)", 0], {"boundary": {"y": "wall"}}, "smooth"),
    "held faces": ([8, 8], [0, 0], {"boundary": {"x": {"value": 0}, "y": "wall"}, "lattice": "D2Q9"}, "tight"),
    "3D": ([8] * 3, [*SHEAR, 0.02], {"decay": 0.01}, "smooth"),
    "paper": ([8, 8], [0.1, 0.05], {"tau": 1.3}, "paper"),
}


@pytest.mark.parametrize("name", TRANSPILED)
def test_the_listed_gates_are_near_those_of_qiskit(name):
    shape, velocity, keys, encoding = TRANSPILED[name]
    problem = qt.Problem(shape, **{"tau": 0.8} | keys, steps=1, velocity=velocity, initial="1")
    rows, step = qt.resources(problem, simulate=False).columns[encoding], qt.circuit(problem, encoding, prepare=False)
    circuit = step.to_qiskit()
    circuit.add_register(qiskit.QuantumRegister(rows["work_qubits"].value))
    theirs = qiskit.transpile(circuit, basis_gates=["cx", "u"], optimization_level=1)
    assert 1 / 1.5 < rows["cx_per_step"].value / theirs.count_ops()["cx"] < 1.5
    assert 1 / 3 < rows["depth_per_step"].value / theirs.depth() < 3
    assert rows["gates_per_step"] == (len(circuit.data), "exact")


def test_the_model_of_synthesis_on_gates_whose_costs_are_known():
    def of(*gates):
        return synthesis.cost(gates)[3:8]  # CX, depth, T gates, rotations and work qubits

    both = (1, 1), (2, 0)
    assert of(qt.Gate("x", 0, controls=both)) == (6, 13, 7, 0, 0)
    assert of(qt.Gate("x", 0, controls=(*both, (3, 1)))) == (12, 25, 15, 0, 1)
    assert of(qt.Gate("rz", 0, math.pi / 4), qt.Gate("ry", 1, math.pi / 2), qt.Gate("ry", 2, 0.1)) == (0, 1, 1, 1, 0)
    assert of(qt.Gate("ry", 0, 0.1, controls=both[:1]), qt.Gate("x", 2, controls=both[:1])) == (3, 6, 0, 2, 0)


def test_a_vortex_on_a_huge_grid_has_few_gates_and_its_table_has_very_many():
    for velocity, most in ((SLOW, 10**4), (reference.VORTEX, 10**5)):
        columns = qt.resources(qt.Problem([2**20] * 2, 0.8, 255, velocity, "1"), simulate=False).columns
        assert columns["smooth"]["cx_per_step"].value <= most and not columns["smooth"]["oracle_calls_per_step"].value
        assert columns["tight"]["cx_per_step"].value > 2**40 and columns["tight"]["log10_total_cx"].value > 14
        assert columns["tight"]["cx_per_step"].basis == "bound"


def test_the_totals_include_reading_a_quantity_and_the_command_prints_and_plots_them(tmp_path, monkeypatch):
    monkeypatch.setattr(costs, "_FINEST", 256)
    case = tmp_path / "case.toml"
    case.write_text(
        'shape = [64]\ntau = 0.8\nsteps = 16\nvelocity = [1e-5]\ninitial = "2"\n'
        "[solver]\nepsilon = 0.01\nquantities = { part = { mean = { x = [-0.5, 15.5] } } }\n"
    )
    problem = qt.Problem.from_file(case)
    plain, read = qt.resources(problem), qt.resources(problem, quantity="part")
    rows = {row: 10**one.value for row, one in read.columns["tight"].items() if row.startswith("log10_")}
    error = 0.01 * 0.5 / 2  # a level field overlaps a quarter of the grid by a half
    assert rows["log10_runs_by_sampling"] == pytest.approx(2 * math.log(40) / error**2)
    assert rows["log10_runs_by_estimation"] == pytest.approx(7 * 4 * math.pi / error, rel=0.01)
    assert (
        rows["log10_total_cx"] > rows["log10_runs_by_estimation"] * 10 ** plain.columns["tight"]["log10_total_cx"].value
    )
    assert read.quantity.value == pytest.approx(2) and f'"{read.method}" took' in str(read)
    assert CliRunner().invoke(command, ["resources", str(case)]).stdout == f"{plain}\n"
    arguments = ["resources", str(case), "--quantity", "part", "--json", "--plot", str(tmp_path / "cost.png")]
    assert json.loads(CliRunner().invoke(command, arguments).stdout)["classical"]["value"] == pytest.approx(2)
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(qt.InputError, match=r'quantity.*"part"'):
        qt.resources(problem, quantity="pert")


def test_the_table_says_where_the_smooth_encoding_is_far_off_or_missing():
    coarse = qt.Problem([16, 16], 0.8, 10, reference.VORTEX, "1")
    assert any("from the exact LBM" in note for note in qt.resources(coarse, simulate=False).notes)
    rough = qt.resources(qt.Problem([2**17], 0.8, 10, ["0.1*x/Nx"], "1"), simulate=False)
    assert "smooth" not in rough.columns and any("join up smoothly" in note for note in rough.notes)
