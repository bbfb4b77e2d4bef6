"""``qlbm-tn info``, ``qlbm-tn plot`` and ``qlbm-tn export``, which work on a saved result."""

import json
from pathlib import Path

import click

import qlbm_tn as qt
from qlbm_tn.cli.common import check_outputs, say
from qlbm_tn.errors import InputError


@click.command()
@click.argument("file", type=Path)
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")
def info(file: Path, as_json: bool) -> None:
    """Summarise the result in FILE."""

    result = qt.load(file)
    click.echo(json.dumps(result.summary() | {"snapshots": list(result.snapshots)}) if as_json else str(result))


@click.command()
@click.argument("file", type=Path)
@click.option("--out", type=Path, metavar="FILE", help="A picture, or a .gif of the snapshots.  [default: FILE.png]")
@click.option("--streamlines", is_flag=True, help="Draw the flow too.")
def plot(file: Path, out: Path | None, streamlines: bool) -> None:
    """Draw the result in FILE."""

    result = qt.load(file)
    out = out or file.with_suffix(".png")
    check_outputs([file, *result.problem.files], {"--out": out})
    if out.suffix.lower() == ".gif":
        result.animate(out)
    else:
        result.plot(out, streamlines=streamlines)
    say(f"wrote {out}")


@click.command()
@click.argument("file", type=Path)
@click.option("--out", type=Path, metavar="FILE", help=".pvd, .vti, .npy, .nc, or .csv for series. [default: FILE.pvd]")
@click.option("--window", metavar="X0:X1,Y0:Y1", help="The nodes to export. An end may be left out.")
@click.option("--coarsen", default="1", metavar="N", help="Average blocks of N nodes an axis, or of NX,NY,NZ.")
@click.option("--populations", is_flag=True, help="Also export each population.")
def export(file: Path, out: Path | None, window: str | None, coarsen: str, populations: bool) -> None:
    """Export the result in FILE for ParaView, NumPy or xarray."""

    result, sides = qt.load(file), coarsen.split(",")
    out = out or file.with_suffix(".pvd")
    check_outputs([file, *result.problem.files], {"--out": out})
    cuts = None if window is None else [_read_slice(part) for part in window.split(",")]
    result.export(out, window=cuts, coarsen=sides if len(sides) > 1 else coarsen, populations=populations)
    say(f"wrote {out}")


def _read_slice(text: str) -> slice:
    from qlbm_tn.support.values import read_count

    if text.count(":") != 1:
        raise InputError(f'--window has "{text}": expected START:STOP for each axis, such as 0:1024,512:768.')
    return slice(*(read_count("--window", end, 0) if end.strip() else None for end in text.split(":")))
