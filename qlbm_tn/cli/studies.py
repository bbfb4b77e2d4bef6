"""The commands that study or check the package: ``converge``, ``paper``, ``sweep``, ``doctor`` and ``examples``."""

import contextlib
import json
import math
import re
from pathlib import Path
from typing import Any

import click

import qlbm_tn as qt
from qlbm_tn.cli.common import check_outputs, is_example, read_case, say
from qlbm_tn.errors import DeviceError, Error, InputError
from qlbm_tn.writers.atomic import require_writable


@click.command()
@click.argument("case", type=Path)
@click.option("--levels", type=int, default=6, show_default=True, help="How many grids, the first being the case's.")
@click.option("--epsilon", type=float, default=1e-10, show_default=True, help="The error budget of each run.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw the error against the grid size.")
def converge(case: Path, levels: int, epsilon: float, plot: Path | None) -> None:
    """Refine CASE under diffusive scaling, and fit the order of its error against the analytic hill."""
    from qlbm_tn.studies.figures import convergence_figure
    from qlbm_tn.writers.figures import save_figure

    problem = read_case(case)
    check_outputs(problem.files, {"--plot": plot})

    def show(level: Any) -> None:
        if level.shape == problem.shape:
            click.echo(f"{'grid':>22}{'steps':>16}{'error':>12}{'solver bound':>14}")
        grid, note = " x ".join(map(str, level.shape)), "" if level.resolved else "  (too near the bound to fit)"
        click.echo(f"{grid:>22}{level.steps:16}{level.error:12.3e}{level.error_bound:14.1e}{note}")

    study = qt.convergence(problem, levels, epsilon, show)
    click.echo("no order can be fitted: lower --epsilon" if math.isnan(study.order) else f"order {study.order:.3f}")
    if plot:
        save_figure(convergence_figure(study), plot)
        click.echo(f"wrote {plot}", err=True)


@click.command()
@click.option("--out", "folder", type=Path, default=".", metavar="FOLDER", help="Where the two figures go.")
def paper(folder: Path) -> None:
    """Reproduce the paper's two figures: analytic, classical and quantum LBM for all twelve settings."""
    from qlbm_tn.studies.figures import paper_figure
    from qlbm_tn.studies.refinement import compare, settings
    from qlbm_tn.support.floats import norm
    from qlbm_tn.writers.figures import save_figure

    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}. Choose another path.") from None
    paths = {dimensions: folder / f"paper-{dimensions}d.png" for dimensions in (1, 2)}
    for path in paths.values():
        require_writable(path)

    click.echo("case  tau  steps       max phi  vs analytic  vs classical  error bound  probability")
    for dimensions, path in paths.items():
        comparisons = [compare(problem) for problem in settings(dimensions)]
        for one in comparisons:
            analytic, classical = (norm(one.quantum - other) / norm(other) for other in (one.analytic, one.classical))
            click.echo(
                f"{dimensions}D    {one.problem.tau:.1f}  {one.problem.steps:5d}  {one.quantum.max():.10f}  "
                f"{analytic:11.3e}  {classical:12.1e}  {one.error_bound:11.1e}  {one.success_probability:11.6f}"
            )
        save_figure(paper_figure(comparisons), path)
    click.echo(f"wrote {paths[1]} and {paths[2]}", err=True)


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
@click.option("--over", multiple=True, required=True, metavar="KEY=A,B,...", help="A key and its values. Repeatable.")
@click.option("--out", type=Path, default="sweep.csv", show_default=True, help="The table. Its finished runs are kept.")
@click.option("--plot", type=Path, metavar="FILE.png", help="The picture.  [default: beside the table]")
@click.option("--workers", type=int, default=1, show_default=True, help="Local processes. More disturb the timings.")
@click.option("--cluster", metavar="ADDRESS", help="Run on this Dask scheduler.")
def sweep(case: Path, over: tuple[str, ...], out: Path, plot: Path | None, workers: int, cluster: str | None) -> None:
    """Run CASE for every combination of some keys: size, tau, epsilon, method, initial.0.sigma or any other."""
    from qlbm_tn.problem.gallery import example_path
    from qlbm_tn.studies import sweeps

    source = example_path(str(case)) if is_example(case) else case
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


@click.command()
@click.option("--device", metavar="D", help="The GPU to check, such as cuda:1. Naming one makes its absence an error.")
@click.option("--measure/--no-measure", default=True, help='Whether to measure the crossover that "auto" uses.')
def doctor(device: str | None, measure: bool) -> None:
    """Show versions, BLAS and devices. On a GPU, check every kernel against the CPU and measure the crossover."""
    from qlbm_tn.studies import doctor as probes

    def row(name: str, text: str) -> None:
        click.echo(f"{name:<23}{text}")

    row("versions", ", ".join(f"{name} {version}" for name, version in probes.versions().items()))
    for library in probes.blas_libraries():
        row("BLAS", library)
    try:
        for card in probes.gpus():
            row("GPU", card)
    except DeviceError as error:
        if device:
            raise
        row("GPU", f'none, so "auto" runs on the CPU. {error}')
        return
    failed = False
    for name, failure in probes.checks(device or "cuda"):
        row(name, f"FAILED: {failure}" if failure else "agrees with the CPU")
        failed |= bool(failure)
    if failed:
        raise DeviceError('the GPU failed a check. Use device "cpu" until that is mended.')
    if measure:
        found = probes.measure_crossover(device or "cuda", lambda text: row("timing", text))
        row('"auto" uses the GPU', f"from bond {found.bond or 'none'}, and from a batch of {found.runs or 'none'}")
        row("saved in", str(found.path()))


@click.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the example cases, or print the one called NAME to start a case of your own."""
    from qlbm_tn.problem.gallery import example_path

    if name is not None:
        click.echo(example_path(name).read_text(encoding="utf-8"), nl=False)
        return
    for each in qt.example_names():
        headline = example_path(each).read_text(encoding="utf-8").splitlines()[0].lstrip("# ")
        click.echo(f"{each:<14}{headline}")
