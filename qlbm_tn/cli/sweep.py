"""``qlbm-tn sweep``."""

import contextlib
import json
import re
from pathlib import Path
from typing import Any

import click

from qlbm_tn.cli.common import check_outputs, say
from qlbm_tn.errors import Error, InputError


def _read_values(text: str) -> tuple[str, list[Any]]:
    key, _, values = text.partition("=")
    if not values.strip():
        raise InputError(f'--over has "{text}": expected KEY=VALUE,VALUE,..., such as tau=0.6,0.8 or size=2^10,2^20.')
    values = re.sub(r"(?<![^,\[ ])(\d{1,3})\^(\d{1,2})(?![^,\] ])", lambda m: str(int(m[1]) ** int(m[2])), values)
    with contextlib.suppress(ValueError, RecursionError):
        return key.strip(), json.loads(f"[{values}]")
    return key.strip(), [value.strip() for value in values.split(",")]


@click.command()
@click.argument("case", type=Path)
@click.option(
    "--over", multiple=True, required=True, metavar="KEY=A,B,...", help="A key and its values. Repeat it for more."
)
@click.option("--out", type=Path, default="sweep.csv", show_default=True, help="The table. Its finished runs are kept.")
@click.option("--plot", type=Path, metavar="FILE.png", help="The picture.  [default: beside the table]")
@click.option("--workers", type=int, default=1, show_default=True, help="Local processes. More disturb the timings.")
@click.option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler.")
def sweep(case: Path, over: tuple[str, ...], out: Path, plot: Path | None, workers: int, cluster: str | None) -> None:
    """Run CASE for every combination of some keys: size, tau, epsilon, method, initial.0.sigma or any other."""
    from qlbm_tn.problem.gallery import example_names, example_path
    from qlbm_tn.studies import sweeps

    source = example_path(str(case)) if str(case) in example_names() and not case.is_file() else case
    keys, plot = dict(map(_read_values, over)), plot or out.with_suffix(".png")
    if len(keys) < len(over):
        raise InputError("--over names a key twice. Give all its values at once.")
    check_outputs(sweeps.plan_sweep(source, keys)[2], {"--out": out, "--plot": plot})

    def show(row: dict[str, Any]) -> None:
        values = ", ".join(f"{key} {value}" for key, value in list(row.items())[: len(keys)])
        cost = f"{row['seconds']:.3g} s, bond {row['largest_bond']}" if row["status"] == "ok" else ""
        with contextlib.suppress(OSError):  # the table has it all
            click.echo(f"{values}: " + ". ".join(filter(None, [cost, row["message"]])))

    study = sweeps.sweep(source, keys, out, workers=workers, cluster=cluster, callback=show)
    study.plot(plot)
    say(f"wrote {out} and {plot}")
    if missed := sum(row["status"] != "ok" for row in study.rows):
        raise Error(f"{missed} of {len(study.rows)} runs failed or missed their budget. {out} says why.")
