"""``qlbm-tn converge``."""

import math
from pathlib import Path
from typing import Any

import click

from qlbm_tn.cli.common import check_outputs, read_case


@click.command()
@click.argument("case", type=Path)
@click.option("--levels", type=int, default=6, show_default=True, help="How many grids, the first being the case's.")
@click.option("--epsilon", type=float, default=1e-10, show_default=True, help="The error budget of each run.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw the error against the grid size.")
def converge(case: Path, levels: int, epsilon: float, plot: Path | None) -> None:
    """Refine CASE under diffusive scaling, and fit the order of its error against the analytic hill."""
    from qlbm_tn.studies.figures import convergence_figure
    from qlbm_tn.studies.refinement import convergence
    from qlbm_tn.writers.figures import save_figure

    problem = read_case(case)
    check_outputs(problem.files, {"--plot": plot})

    def show(level: Any) -> None:
        if level.shape == problem.shape:
            click.echo(f"{'grid':>22}{'steps':>16}{'error':>12}{'solver bound':>14}")
        grid, note = " x ".join(map(str, level.shape)), "" if level.resolved else "  (too near the bound to fit)"
        click.echo(f"{grid:>22}{level.steps:16}{level.error:12.3e}{level.error_bound:14.1e}{note}")

    study = convergence(problem, levels, epsilon, show)
    click.echo("no order can be fitted: lower --epsilon" if math.isnan(study.order) else f"order {study.order:.3f}")
    if plot:
        save_figure(convergence_figure(study), plot)
        click.echo(f"wrote {plot}", err=True)
