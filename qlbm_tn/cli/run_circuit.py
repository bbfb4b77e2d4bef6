"""``qlbm-tn run-circuit``."""

import json
from pathlib import Path

import click

_SHOWN, _MOST_BYTES = 16, 2**28


@click.command("run-circuit")
@click.argument("file", type=Path)
@click.option("--epsilon", type=float, default=1e-6, show_default=True, help="The budget for the error of the state.")
@click.option("--shots", default="1024", metavar="N", show_default=True, help="How often to measure.")
@click.option("--seed", type=click.IntRange(0), help="For the shots.")
@click.option("--max-bond", type=int, help="A cap on the bond dimension.")
@click.option("--device", default="auto", metavar="D", help="cpu, cuda, cuda:N or auto.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, with all the counts.")
def run_circuit(
    file: Path, epsilon: float, shots: str, seed: int | None, max_bond: int | None, device: str, as_json: bool
) -> None:
    """Run the OpenQASM 2 or 3 program in FILE, and count its measurements. Without any, all qubits are measured."""
    from qlbm_tn.circuits.engine import Engine, counted, with_readout
    from qlbm_tn.circuits.reading import read_circuit
    from qlbm_tn.circuits.run import circuit_settings
    from qlbm_tn.readers.text import decode, read_bytes
    from qlbm_tn.support.values import read_count

    engine = Engine(circuit_settings(epsilon, max_bond, device))
    program = with_readout(read_circuit(decode(file, read_bytes(file, _MOST_BYTES, "circuit"))))
    values, bound, bond, where = engine.shots(program, read_count("shots", shots, 0), seed)
    counts = counted(values, program)
    summary = {
        "qubits": len(program.wires),
        "device": where,
        "max_bond": bond,
        "error_bound": bound,
        "epsilon": epsilon,
        "shots": len(values),
    }
    if as_json:
        click.echo(json.dumps(summary | {"counts": counts}))
        return
    rows = [
        f"{name.replace('_', ' '):13}{f'{value:.3g}' if isinstance(value, float) else value}"
        for name, value in summary.items()
    ]
    rows += [f"{key}  {count}" for key, count in sorted(counts.items(), key=lambda pair: -pair[1])[:_SHOWN]]
    click.echo("\n".join(rows + [f"and {len(counts) - _SHOWN:,} more, which --json lists"] * (len(counts) > _SHOWN)))
