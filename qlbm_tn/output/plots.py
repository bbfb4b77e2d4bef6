"""Figures. They are made without pyplot, so they need no screen and leave the caller's own plots alone."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qlbm_tn.errors import InputError
from qlbm_tn.output.atomic import replacing
from qlbm_tn.output.picture import Picture, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qlbm_tn.paper import Comparison, EncodingRun
    from qlbm_tn.refinement import Convergence

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")

_BLUE, _ORANGE = "#0072b2", "#d55e00"


def picture_format(path: str | os.PathLike[str]) -> str:
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in FORMATS:
        raise InputError(f"cannot write the picture {os.fspath(path)}: its name must end in .{', .'.join(FORMATS)}.")
    return ending


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    ending = picture_format(path)
    with replacing(path) as file:
        figure.savefig(file, format=ending, dpi=100)


def _ends(nodes: range, name: str) -> tuple[float, float, str]:
    """An axis's limits and label. A narrow window far from 0 is labelled by its offset, which ticks cannot hold."""
    offset = nodes.start if nodes.start > 100 * len(nodes) else 0
    return (
        nodes.start - offset - 0.5,
        nodes.stop - offset - 0.5,
        f"{name} \N{MINUS SIGN} {offset:,}" if offset else name,
    )


def draw_field(axes: Any, shown: View, limits: tuple[float, float] | None = None) -> None:
    left, right, label = _ends(shown.windows[0], "x")
    if shown.values.ndim == 1:
        width = (right - left) / len(shown.values)
        axes.plot([left + (k + 0.5) * width for k in range(len(shown.values))], shown.values, color=_BLUE)
        axes.set(xlabel=label, ylabel="\N{GREEK SMALL LETTER PHI}", ylim=limits)
        return
    bottom, top, other = _ends(shown.windows[1], "y")
    aspect = "equal" if 0.25 <= (top - bottom) / (right - left) <= 4 else "auto"
    image = axes.imshow(shown.values.T, origin="lower", extent=(left, right, bottom, top), aspect=aspect)
    image.set_clim(limits)
    axes.set(xlabel=label, ylabel=other)
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(image, cax=bar)
    bar.set_xlabel("\N{GREEK SMALL LETTER PHI}")


def result_figure(shown: Picture) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 4.6))
    figure.suptitle(shown.field.title, parse_math=False)
    draw_field(figure.add_axes((0.08, 0.12, 0.38, 0.77)), shown.field)
    bond, spent = figure.add_axes((0.63, 0.54, 0.35, 0.35)), figure.add_axes((0.63, 0.12, 0.35, 0.35))
    marker = "o" if len(shown.step) == 1 else None
    formed = shown.bond > 0
    if formed.sum() > 20:
        bond.plot(shown.step[formed], shown.bond[formed], color=_BLUE, drawstyle="steps-post")
    else:
        bond.plot(shown.step[formed], shown.bond[formed], "o:", color=_BLUE)
    bond.set(ylabel="bond dimension", ylim=(0, 1.1 * shown.bond.max() + 1))
    bond.tick_params(labelbottom=False)
    spent.plot(shown.step, shown.spent, color=_ORANGE, marker=marker)
    spent.axhline(1.0, color="grey", linestyle=":")
    spent.set(xlabel="step", ylabel=f"bound / epsilon ({shown.epsilon:g})")
    spent.set_ylim(bottom=0)
    for axes in (bond, spent):
        axes.locator_params(axis="x", integer=True)
    bond.locator_params(axis="y", integer=True, nbins=5)
    return figure


def save_picture(shown: Picture, path: str | os.PathLike[str]) -> None:
    save_figure(result_figure(shown), path)


def paper_figure(comparisons: Sequence["Comparison"]) -> "Figure":
    """Six settings of one dimension: tau across, and the number of steps down."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(12, 7.6), layout="constrained")
    styles: dict[str, dict[str, Any]] = {
        "analytic": {"color": "black", "linestyle": "-", "linewidth": 1.0},
        "classical": {"color": _BLUE, "linestyle": "--", "linewidth": 2.6},
        "quantum": {"color": _ORANGE, "linestyle": ":", "linewidth": 2.0},
    }
    ordered = sorted(comparisons, key=lambda one: (one.problem.steps, one.problem.tau))
    for axes, one in zip(figure.subplots(2, 3).flat, ordered, strict=True):
        axes.set(title=f"\N{GREEK SMALL LETTER TAU} = {one.problem.tau}, {one.problem.steps} steps", xlabel="x")
        for name, style in styles.items():
            values = getattr(one, name)
            if values.ndim == 1:
                axes.plot(values, **style)
                axes.set(ylabel="\N{GREEK SMALL LETTER PHI}")
            else:
                levels = [0.02, 0.06, 0.12, 0.18, 0.24]
                lines = axes.contour(values.T, levels, **{f"{key}s": [value] for key, value in style.items()})
                if name == "analytic":
                    axes.clabel(lines, fontsize=7)
                axes.set(ylabel="y", aspect="equal", xlim=(16, 56), ylim=(16, 56))
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, ["analytic", "classical LBM", "quantum LBM (MPS)"], loc="outside upper center", ncols=3)
    return figure


def convergence_figure(study: "Convergence") -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.add_subplot()
    sizes, errors, bounds = zip(*((one.shape[0], one.error, one.error_bound) for one in study.levels), strict=True)
    axes.loglog(sizes, errors, "o-", color=_BLUE, label=f"LBM against the analytic hill: order {study.order:.3f}")
    axes.loglog(sizes, bounds, "s:", color=_ORANGE, label="bound on the solver's own error")
    axes.set(xlabel="nodes along x", ylabel="relative error")
    axes.legend()
    return figure


def amplification_figure(runs: Sequence["EncodingRun"]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    collapse, steady, errors = figure.subplots(1, 3)
    styles = {"tight": (_BLUE, "tight"), "amplified": (_ORANGE, "paper, amplified"), "paper": ("black", "paper")}
    for name, (colour, label) in styles.items():
        own = [run for run in runs if run.name == name]
        steps = [run.steps for run in own]
        collapse.plot(steps, [run.log10_probability for run in own], "o-", color=colour, label=label)
        steady.plot(steps, [10**run.log10_probability for run in own], "o-", color=colour)
        errors.semilogy(steps, [max(run.error, 1e-17) for run in own], "o-", color=colour)
        errors.semilogy(steps, [max(run.error_bound, 1e-17) for run in own], ":", color=colour)
    collapse.set(xlabel="steps", ylabel="log10 of the success probability")
    steady.set(xlabel="steps", ylabel="success probability", ylim=(-0.03, 1.03))
    errors.set(xlabel="steps", ylabel="error against the dense LBM, and its bound (dotted)")
    collapse.legend()
    return figure


def study_figure(keys: Sequence[str], rows: Sequence[dict[str, Any]]) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    first, *others = keys
    numeric = all(isinstance(row[first], int | float) for row in rows)
    lines: dict[str, list[dict[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row[first]) if numeric else rows:
        lines.setdefault(", ".join(f"{key} {row[key]}" for key in others).replace("$", r"\$"), []).append(row)
    for axes, name in zip(figure.subplots(1, 3), ("seconds", "largest_bond", "error_bound"), strict=True):
        for label, line in lines.items():
            places = [row[first] if numeric else str(row[first]).replace("$", r"\$") for row in line]
            axes.plot(places, [row[name] for row in line], "o-", label=label)
        for column, rescale in ((first, axes.set_xscale), (name, axes.set_yscale)):
            values = [row[column] for row in rows if isinstance(row[column], int | float)]
            if len(values) == len(rows) > 0 and 0 < 20 * min(values) < max(values):
                rescale("log")
        axes.set_xlabel(first, parse_math=False)
        axes.set_ylabel(name.replace("_", " "))
    if others and rows:
        figure.axes[0].legend(fontsize=8)
    return figure
