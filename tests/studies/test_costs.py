import json

import pytest
from click.testing import CliRunner

import qlbm_tn as qt
import reference
from qlbm_tn.cli.main import command
from qlbm_tn.quantum import qsvt
from qlbm_tn.quantum.algorithm import paper_amplifier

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
    monkeypatch.setattr(qsvt, "phase_angles", lambda _: ([1.0] * (amplifier.degree + 1), 0.0))
    circuit = qt.amplify(qt.encode(problem, "paper"), 1, 0.5, amplifier.precision).circuit(1)
    rows = qt.resources(problem, 0.5).columns["amplified"]
    assert (rows["gates_per_step"].value, rows["toffolis_per_step"].value, 0) == circuit.counts
    assert rows["qubits"].value == circuit.qubits


def test_without_a_run_the_probability_is_a_lower_bound_and_oracles_are_labelled():
    problem = PAPER.replace(velocity=reference.VORTEX)
    bounded, run = (qt.resources(problem, simulate=way).columns["tight"] for way in (False, True))
    assert (bounded["log10_success_probability"].basis, bounded["gates_per_step"].basis) == ("bound", "oracle")
    assert bounded["log10_success_probability"].value < run["log10_success_probability"].value
    assert "no mass" in qt.resources(problem.replace(initial="sin(2*pi*x/Nx)"), simulate=False).notes[0]


def test_the_command_costs_a_huge_case_and_says_why_a_column_is_missing():
    report = json.loads(CliRunner().invoke(command, ["resources", "huge", "--json"]).stdout)
    assert report["columns"]["tight"]["qubits"]["value"] == 60 + 3 + 1 + 33
    assert "paper" not in report["columns"]
    assert "needs tau > 1" in report["notes"][0]
