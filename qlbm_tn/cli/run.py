"""``qlbm-tn run``."""

import contextlib
import json
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from qlbm_tn.cli.common import check_outputs, read_case
from qlbm_tn.cli.painter import painter
from qlbm_tn.errors import BudgetError, BudgetWarning, Error, InputError

if TYPE_CHECKING:
    from qlbm_tn.methods.result import Result


# A run that is expected to take longer than this says so before it starts.
_LONG = 600.0


@click.command()
@click.argument("case", type=Path)
@click.option("--epsilon", type=float, help="The error budget, relative to the norm of the initial field.")
@click.option("--method", metavar="M", help="auto, march, leap, dilated, linear-system or dense.")
@click.option("--encoding", metavar="E", help="tight or paper: the block encoding of a step.")
@click.option(
    "--amplification", metavar="A", help="none, auto, recurrence or singular-values, for the paper's encoding."
)
@click.option("--device", metavar="D", help="cpu or auto.")
@click.option("--max-bond", type=int, help="A cap on the bond dimension.")
@click.option("--max-memory", type=float, metavar="GIB", help="What the Fourier modes of a leap may fill.")
@click.option("--out", type=Path, metavar="FILE.h5", help="Save the result.")
@click.option("--plot", type=Path, metavar="FILE.png", help="Draw the field, the bond dimension and the budget.")
@click.option("--animate", type=Path, metavar="FILE.gif", help="Turn the snapshots into an animation.")
@click.option("--frames", type=click.IntRange(2, 1000), help="Keep this many evenly spaced snapshots.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object.")
@click.option("--quiet", is_flag=True, help="Show no progress bar.")
def run(
    case: Path,
    out: Path | None,
    plot: Path | None,
    animate: Path | None,
    frames: int | None,
    as_json: bool,
    quiet: bool,
    **settings: Any,
) -> None:
    """Run CASE: a TOML or JSON file, or the name of an example. Flags override its [solver] table."""
    with painter(plot) if plot else contextlib.nullcontext() as paint:
        from qlbm_tn.methods.planning import duration
        from qlbm_tn.output.animation import require_gif
        from qlbm_tn.output.picture import picture
        from qlbm_tn.simulation import plan

        problem = read_case(case)
        check_outputs(case, {"--out": out, "--plot": plot, "--animate": animate})
        if animate:
            require_gif(animate)
            frames = frames or (None if problem.solver.snapshots else 25)
        if frames:
            settings["snapshots"] = [problem.steps * k // (frames - 1) for k in range(frames)]

        failure: Error | None = None
        with _progress(problem.steps, quiet) as callback, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BudgetWarning)
            chosen = plan(problem, callback=callback, **settings)
            if chosen.seconds and chosen.seconds > _LONG:
                notice = f"This {chosen.method} may take {duration(chosen.seconds)}. It runs because {chosen.reason}."
                forced = (settings["method"] or problem.solver.method) == "march"
                click.echo(notice + ' Method "auto" may find a leap.' * forced, err=True)
            try:
                result = chosen.run()
            except BudgetError as error:
                result, failure = error.result, error
        for warning in caught:
            click.echo(f"Warning: {warning.message}", err=True)
        click.echo(json.dumps(result.summary()) if as_json else _readable(result))
        if out:
            _save(result, out)
        if paint:
            paint(picture(result))
            click.echo(f"wrote {plot}", err=True)
        if animate:
            result.animate(animate)
            click.echo(f"wrote {animate}", err=True)
    if failure:
        raise failure


@contextlib.contextmanager
def _progress(steps: int, quiet: bool) -> Iterator[Callable[[Any], None] | None]:
    if quiet:
        yield None
        return
    from tqdm import tqdm

    # In a log file each refresh stays, so there they are rare.
    interval = 0.1 if sys.stderr.isatty() else 30.0
    with contextlib.ExitStack() as stack:
        bars: list[Any] = []

        def show(progress: Any) -> None:
            if not bars:  # not before the run is under way, so that a refusal stands alone
                bars.append(stack.enter_context(tqdm(total=steps, unit="step", mininterval=interval, miniters=1)))
            bars[0].set_postfix_str(f"bond {progress.bond}, bound {progress.error_bound:.1e}", refresh=False)
            bars[0].update(progress.step - bars[0].n)

        yield show


def _save(result: "Result", path: Path) -> None:
    """If the path has gone bad during the run, the result is kept in the temporary folder."""
    try:
        result.save(path)
    except InputError as error:
        try:
            rescue = Path(tempfile.mkdtemp(prefix="qlbm-tn-")) / "result.h5"
            result.save(rescue)
        except (InputError, OSError):
            raise error from None
        raise InputError(f"{error} The result is safe in {rescue}.") from None
    click.echo(f"wrote {path}", err=True)


def _method_rows(details: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if "qubits" in details:
        followed = "the whole state" if "state_error_bound" in details else "the flagged branch alone, rescaled"
        yield "dilated state", f"{details['qubits']} qubits, alpha {details['alpha']:.7g}; followed {followed}"
    if "degree" in details:
        yield "amplification", f"degree {details['degree']:,}, applied by {details['amplification']}"
    if "residual" in details:
        yield "linear system", f"residual {details['residual']:.3g} after {details['sweeps']} sweeps"
        yield "final-time copy", f"probability {details['final_copy_probability']:.6g}"


def _readable(result: "Result") -> str:
    problem, epsilon = result.problem, result.settings.epsilon
    standing = "certified" if result.certified else "an estimate"
    if result.error_bound > epsilon:
        standing += ", OVER BUDGET"
    log10 = result.log10_success_probability
    rows = [
        ("grid", f"{' x '.join(map(str, problem.shape))}, {problem.lattice.name}, tau {problem.tau:g}"),
        ("steps", f"{result.steps}" + (f" of {problem.steps}" if result.steps < problem.steps else "")),
        ("method", f"{result.method} on {result.device}, {result.seconds:.2f} s"),
        ("because", result.reason),
        ("largest bond", f"{result.max_bond or 'none'}"),
        (
            "error bound",
            f"{result.error_bound:.3g} of |phi(0)| = {result.reference_norm:.6g} ({standing}; epsilon {epsilon:g})",
        ),
        *(("not certified", reason) for reason in result.estimates),
        ("success probability", f"{result.success_probability:.6g}" if log10 > -300 else f"10^{log10:.1f}"),
        *_method_rows(result.details),
        ("mass", f"{result.mass:.10g}"),
        (
            "growth",
            f"{result.tight_gamma:.7g} (the paper's Gamma {result.gamma:.7g}, rho_h {result.rho_h:.10g})",
        ),
    ]
    return "\n".join(f"{name:<21}{text}" for name, text in rows)
