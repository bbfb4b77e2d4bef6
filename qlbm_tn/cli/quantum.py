"""The quantum commands: ``resources``, ``circuit``, ``amplification`` and ``run-circuit``."""

import json
import math
from pathlib import Path
from typing import Any

import click

import qlbm_tn as qt
from qlbm_tn.cli.common import check_outputs, read_case
from qlbm_tn.writers.atomic import replacing

_SHOWN, _MOST_BYTES = 16, 2**28


@click.command()
@click.argument("case", type=Path)
@click.option("--epsilon", type=float, help="The error that the quantum algorithm may make.")
@click.option("--simulate/--no-simulate", default=None, help="Whether to run the case for its success probability.")
@click.option("--encodings", is_flag=True, help="Also list each of the paper's encodings, as built and as stated.")
@click.option("--quantity", metavar="NAME", help="Include reading this quantity of the case to epsilon.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw the cost against the size of the grid.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def resources(case: Path, encodings: bool, plot: Path | None, as_json: bool, **asked: Any) -> None:
    """What CASE would cost on a quantum computer, by time marching and as a linear system."""
    from qlbm_tn.studies import costs

    problem = read_case(case)
    check_outputs(problem.files, {"--plot": plot})
    report = costs.resources(problem, **asked)
    click.echo(json.dumps(report.to_dict()) if as_json else str(report))
    if plot:
        from qlbm_tn.studies.figures import cost_figure
        from qlbm_tn.writers.figures import save_figure

        reports = {max(problem.shape): report, **costs.on_other_grids(problem, **asked)}
        save_figure(cost_figure(reports), plot)
        click.echo(f"wrote {plot}", err=True)
    if encodings and report.encodings and not as_json:
        click.echo(f"\n{'encoding':10}{'alpha':>12}{'ancillas':>10}{'stated alpha':>14}{'stated ancillas':>17}")
        for name, figures in report.encodings.items():
            click.echo(f"{name:10}" + "".join(map("{:{}.6g}".format, figures.values(), (12, 10, 14, 17))))


@click.command()
@click.argument("case", type=Path)
@click.option("--encoding", default="tight", show_default=True, help="tight, smooth or paper.")
@click.option("--prepare/--no-prepare", default=True, help="Whether the circuit first loads the initial state.")
@click.option("--out", type=Path, metavar="FILE.qasm", help="Write here, and not to standard output.")
def circuit(case: Path, encoding: str, prepare: bool, out: Path | None) -> None:
    """The dilated circuit of CASE, as OpenQASM 3."""

    problem = read_case(case)
    check_outputs(problem.files, {"--out": out})
    text = qt.circuit(problem, encoding, prepare=prepare).to_qasm()
    if out is None:
        click.echo(text, nl=False)
        return
    with replacing(out) as file:
        file.write(text.encode())
    click.echo(f"wrote {out}", err=True)


@click.command()
@click.argument("case", type=Path, required=False)
@click.option("--epsilon", type=float, help="The error budget of each run.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw the probabilities and the errors against the steps.")
def amplification(case: Path | None, epsilon: float | None, plot: Path | None) -> None:
    """The paper's encoding with and without amplification, and the tight one, over 1, 2, 4, ... steps of CASE.

    Without CASE it takes the paper's 1D hill at tau 1.3, for 64 steps.
    """
    from qlbm_tn.studies import refinement
    from qlbm_tn.studies.costs import power
    from qlbm_tn.studies.figures import amplification_figure
    from qlbm_tn.writers.figures import save_figure

    problem = read_case(case) if case else refinement.settings(1)[0].replace(tau=1.3, steps=64)
    check_outputs(problem.files, {"--plot": plot})
    runs: list[refinement.EncodingRun] = []
    for one in refinement.compare_encodings(problem, epsilon):
        if not runs:
            click.echo(f"{'steps':>6}  {'encoding':10}{'probability':>13}{'degree':>10}{'error':>10}{'bound':>10}")
        runs.append(one)
        probability = power(one.log10_probability) if math.isfinite(one.log10_probability) else "0"
        errors = f"{one.error:10.1e}{one.error_bound:10.1e}"
        click.echo(f"{one.steps:6}  {one.name:10}{probability:>13}{one.degree:10,}{errors}")
    if plot:
        save_figure(amplification_figure(runs), plot)
        click.echo(f"wrote {plot}", err=True)


@click.command("run-circuit")
@click.argument("file", type=Path)
@click.option("--epsilon", type=float, default=1e-6, show_default=True, help="The budget for the error of the state.")
@click.option("--shots", default="1024", metavar="N", show_default=True, help="How often to measure.")
@click.option("--seed", type=click.IntRange(0), help="For the shots.")
@click.option("--max-bond", type=int, help="A cap on the bond dimension.")
@click.option("--device", default="auto", metavar="D", help="cpu, cuda, cuda:N or auto.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with all the counts.")
def run_circuit(file: Path, shots: str, seed: int | None, as_json: bool, **settings: Any) -> None:
    """Run the OpenQASM 2 or 3 program in FILE, and count its measurements. Without any, all qubits are measured."""
    from qlbm_tn.circuits.engine import Engine, counted, with_readout
    from qlbm_tn.circuits.reading import read_circuit
    from qlbm_tn.circuits.run import circuit_settings
    from qlbm_tn.readers.text import decode, read_bytes
    from qlbm_tn.support.values import read_count

    engine = Engine(circuit_settings(**settings))
    program = with_readout(read_circuit(decode(file, read_bytes(file, _MOST_BYTES, "circuit"))))
    values, bound, bond, where = engine.shots(program, read_count("shots", shots, 0), seed)
    counts = counted(values, program)
    summary = {"qubits": len(program.wires), "device": where, "max_bond": bond, "error_bound": bound}
    summary |= {"epsilon": settings["epsilon"], "shots": len(values)}
    if as_json:
        click.echo(json.dumps(summary | {"counts": counts}))
        return
    texts = {name: f"{value:.3g}" if isinstance(value, float) else value for name, value in summary.items()}
    rows = [f"{name.replace('_', ' '):13}{text}" for name, text in texts.items()]
    rows += [f"{key}  {count}" for key, count in sorted(counts.items(), key=lambda pair: -pair[1])[:_SHOWN]]
    click.echo("\n".join(rows + [f"and {len(counts) - _SHOWN:,} more, which --json lists"] * (len(counts) > _SHOWN)))
