"""``qlbm-tn run`` and ``qlbm-tn resume``."""

import contextlib
import functools
import itertools
import json
import shlex
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import qlbm_tn as qt
from qlbm_tn.cli.common import check_outputs, read_case, say
from qlbm_tn.errors import BudgetError, DeviceMemoryError, Error, InputError, Interrupted

# A run that is expected to take longer than this says so before it starts.
_LONG = 600.0

_SHARED = [
    click.option("--epsilon", type=float, help="The error budget."),
    click.option("--relative-to", metavar="R", help="What epsilon is relative to: input, result or quantities."),
    click.option("--device", metavar="D", help="cpu, cuda, cuda:N or auto."),
    click.option("--dtype", metavar="T", help="float64, or float32 for the steps that a GPU takes."),
    click.option("--max-bond", type=int, help="A cap on the bond dimension."),
    click.option("--max-seconds", type=float, help="Refuse a run whose estimate is longer.  [default: a year]"),
    click.option("--out", type=Path, metavar="FILE.h5", help="Save the result."),
    click.option("--plot", type=Path, metavar="FILE.png", help="Draw the field, and the course of the run."),
    click.option("--streamlines", is_flag=True, help="Draw the flow in that picture too."),
    click.option("--animate", type=Path, metavar="FILE.gif", help="Turn the snapshots into an animation."),
    click.option("--checkpoint", type=Path, metavar="FILE.h5", help="Keep the run here.  [default: beside --out]"),
    click.option("--checkpoint-every", type=float, default=600.0, metavar="SECONDS", show_default=True),
    click.option("--json", "as_json", is_flag=True, help="Print the summary as one JSON object."),
    click.option("--quiet", is_flag=True, help="Show no progress bar."),
]


def _shared_options(function: Callable[..., None]) -> Callable[..., None]:
    return functools.reduce(lambda inner, option: option(inner), reversed(_SHARED), function)


@dataclass
class _Outputs:
    out: Path | None
    plot: Path | None
    animate: Path | None
    checkpoint: Path | None
    as_json: bool
    quiet: bool
    streamlines: bool
    scratch: Path | None = None  # the checkpoint that nobody named, which goes when the run is saved whole

    @staticmethod
    def take(options: dict[str, Any]) -> "_Outputs":
        return _Outputs(*(options.pop(name) for name in _Outputs.__dataclass_fields__ if name != "scratch"))

    def choose_scratch(self, resumed: Path | None = None) -> None:
        """A file that is already there is never taken, unless it is the one that is being resumed."""
        if self.out and not self.checkpoint:
            for number in itertools.count(1):
                self.scratch = self.out.with_name(f"{self.out.stem}.checkpoint{f'-{number}' * (number > 1)}.h5")
                if not self.scratch.exists() or (resumed and self.scratch.samefile(resumed)):
                    break
                say(f"{self.scratch} may hold an unfinished run, and is left as it is. See qlbm-tn resume.")

    def resuming(self, path: Path) -> str:
        """The command that finishes the run in ``path``, and writes what this one would have."""
        flags = {"--out": self.out if self.out != path else None, "--plot": self.plot, "--animate": self.animate}
        named = [part for flag, value in flags.items() if value for part in (flag, str(value))]
        return shlex.join(["qlbm-tn", "resume", str(path), *named])

    def check(self, inputs: Sequence[Path]) -> None:
        from qlbm_tn.writers.figures import require_gif

        pictures = {"--plot": self.plot, "--animate": self.animate}
        check_outputs(inputs, {"--out": self.out} | pictures)
        check_outputs(inputs, {"--checkpoint": self.checkpoint} | pictures)
        if self.animate:
            require_gif(self.animate)


@click.command()
@click.argument("case", type=Path)
@click.option("--method", metavar="M", help="auto, march, leap, dilated, linear-system or dense.")
@click.option("--encoding", metavar="E", help="tight or paper: the block encoding of a step.")
@click.option("--amplification", metavar="A", help="none, auto, recurrence or singular-values.")
@click.option("--max-memory", type=float, metavar="GIB", help="What a leap or the linear solver may fill.")
@click.option("--frames", type=click.IntRange(2, 1000), help="Keep this many evenly spaced snapshots.")
@click.option("--probe", "probes", multiple=True, metavar="X,Y", help="Record the field here. It may be repeated.")
@click.option("--grid-check", is_flag=True, default=None, help="Estimate the grid's error from coarser grids.")
@_shared_options
def run(case: Path, frames: int | None, probes: Sequence[str], **options: Any) -> None:
    """Run CASE: a TOML or JSON file, or the name of an example. Flags override its [solver] table."""
    from qlbm_tn.problem.methods import METHODS

    outputs, problem = _Outputs.take(options), read_case(case)
    outputs.check(problem.files)
    outputs.choose_scratch()
    if count := frames or (25 if outputs.animate and not problem.solver.snapshots else None):
        options["snapshots"] = [problem.steps * k // (count - 1) for k in range(count)]
    method = problem.solver.updated({"method": options["method"]}).method
    resumable = method == "auto" or METHODS[method].resumable
    kept = outputs.checkpoint or (outputs.scratch if resumable else None) or True
    options["probes"] = [place.split(",") for place in probes] or None
    _carry_out(functools.partial(qt.plan, problem, checkpoint=kept, **options), outputs, method == "march")


@click.command()
@click.argument("file", type=Path)
@click.option("--steps", metavar="N", help="Extend the run to this many steps in all.")
@_shared_options
def resume(file: Path, steps: Any, **options: Any) -> None:
    """Finish or extend the run in FILE. Without --out, FILE is replaced by the result."""
    from qlbm_tn.simulation import plan_resuming

    outputs, earlier = _Outputs.take(options), qt.load(file)
    outputs.out, outputs.checkpoint = outputs.out or file, outputs.checkpoint or (None if outputs.out else file)
    check_outputs([file], {"--plot": outputs.plot, "--animate": outputs.animate})
    outputs.check(earlier.problem.files)
    outputs.choose_scratch(file)
    kept = outputs.checkpoint or outputs.scratch
    _carry_out(functools.partial(plan_resuming, earlier, steps, checkpoint=kept, **options), outputs, False)


def _carry_out(planned: Callable[..., "qt.Plan"], outputs: _Outputs, forced_march: bool) -> None:
    from qlbm_tn.planning.choice import duration
    from qlbm_tn.run.observer import ProgressBar

    failure: Error | None = None
    with contextlib.nullcontext() if outputs.quiet or sys.stderr is None else ProgressBar() as callback:
        chosen = planned(callback=callback)
        if chosen.seconds and chosen.seconds > _LONG:
            notice = f"This {chosen.method} may take {duration(chosen.seconds)}. It runs because {chosen.reason}."
            notice += f" That is a guess, as it cannot know {chosen.doubt}." * bool(chosen.doubt)
            say(notice + ' Method "auto" may find a leap.' * forced_march)
        try:
            result = chosen.run()
        except BudgetError as error:
            result, failure = error.result, error
        except DeviceMemoryError as error:
            if error.result is None:
                raise
            command = f"{outputs.resuming(_rescue(error.result))} --device cpu"
            raise Error(f"{error} Step {error.result.step} is safe. To go on: {command}") from None
        except MemoryError:
            remedy = 'Use method "march"' if chosen.method == "dense" else "Raise --epsilon, or set --max-bond"
            raise Error(f'method "{chosen.method}" ran out of memory. {remedy}.') from None
        except Interrupted as stop:
            path = stop.path or _rescue(stop.result)
            raise Error(f"stopped at step {stop.result.step}. To go on: {outputs.resuming(path)}") from None
    with contextlib.ExitStack() as stack:
        # The summary comes last, and also when a file fails, so that neither can cost the user the other.
        stack.callback(lambda: click.echo(json.dumps(result.summary()) if outputs.as_json else str(result)))
        if outputs.out:
            _save(result, outputs.out)
        if outputs.scratch and not failure:
            outputs.scratch.unlink(missing_ok=True)
        if outputs.plot:
            result.plot(outputs.plot, streamlines=outputs.streamlines)
            say(f"wrote {outputs.plot}")
        if outputs.animate:
            result.animate(outputs.animate)
            say(f"wrote {outputs.animate}")
    if failure:
        raise failure


def _rescue(result: "qt.Result") -> Path:
    try:
        path = Path(tempfile.mkdtemp(prefix="qlbm-tn-")) / "result.h5"
    except OSError as error:
        raise InputError(f"cannot write to the temporary folder: {error.strerror}.") from None
    result.save(path)
    return path


def _save(result: "qt.Result", path: Path) -> None:
    """If the path has gone bad during the run, the result is kept in the temporary folder."""
    try:
        result.save(path)
    except InputError as error:
        try:
            rescue = _rescue(result)
        except InputError:
            raise error from None
        raise InputError(f"{error} The result is safe in {rescue}.") from None
    say(f"wrote {path}")
