"""``qlbm-tn paper``."""

from pathlib import Path

import click

from qlbm_tn.errors import InputError


@click.command()
@click.option("--out", "folder", type=Path, default=".", metavar="FOLDER", help="Where the two figures go.")
def paper(folder: Path) -> None:
    """Reproduce the paper's two figures: analytic, classical and quantum LBM for all twelve settings."""
    from qlbm_tn.studies.figures import paper_figure
    from qlbm_tn.studies.paper import compare, settings
    from qlbm_tn.support.floats import norm
    from qlbm_tn.writers.atomic import require_writable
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
