"""The figures of the studies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qlbm_tn.studies.costs import Resources
from qlbm_tn.studies.refinement import Comparison, Convergence, EncodingRun
from qlbm_tn.writers.figures import BLUE, ORANGE


def paper_figure(comparisons: Sequence[Comparison]) -> Figure:
    """Six settings of one dimension: tau across, and the number of steps down."""

    figure = Figure(figsize=(12, 7.6), layout="constrained")
    styles: dict[str, dict[str, Any]] = {
        "analytic": {"color": "black", "linestyle": "-", "linewidth": 1.0},
        "classical": {"color": BLUE, "linestyle": "--", "linewidth": 2.6},
        "quantum": {"color": ORANGE, "linestyle": ":", "linewidth": 2.0},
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


def convergence_figure(study: Convergence) -> Figure:

    figure = Figure(figsize=(6.4, 4.6), layout="constrained")
    axes = figure.add_subplot()
    sizes, errors, bounds = zip(*((one.shape[0], one.error, one.error_bound) for one in study.levels), strict=True)
    axes.loglog(sizes, errors, "o-", color=BLUE, label=f"LBM against the analytic hill: order {study.order:.3f}")
    axes.loglog(sizes, bounds, "s:", color=ORANGE, label="bound on the solver's own error")
    axes.set(xlabel="nodes along x", ylabel="relative error")
    axes.legend()
    return figure


def amplification_figure(runs: Sequence[EncodingRun]) -> Figure:

    figure = Figure(figsize=(13, 4.2), layout="constrained")
    collapse, steady, errors = figure.subplots(1, 3)
    styles = {"tight": (BLUE, "tight"), "amplified": (ORANGE, "paper, amplified"), "paper": ("black", "paper")}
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


def cost_figure(reports: Mapping[int, Resources]) -> Figure:
    """By the nodes of the longest axis. The time of a quantum run is its depth, at a microsecond a layer."""
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    each, whole, time = figure.subplots(1, 3, sharex=True)
    for name, colour in {"tight": BLUE, "smooth": ORANGE, "amplified": "grey"}.items():
        for axes, row, offset, style, label in (
            (each, "cx_per_step", 0, "o-", name),
            (whole, "log10_total_cx", 0, "o-", name),
            (whole, "log10_total_cx_by_sampling", 0, "o:", f"{name}, by sampling"),
            (time, "log10_total_depth", -6, "o-", f"{name}, at a microsecond a layer"),
        ):
            found = {n: one.columns[name][row].value for n, one in reports.items() if row in one.columns.get(name, ())}
            if found:
                sizes = sorted(found)
                axes.plot(sizes, [found[n] + offset for n in sizes], style, color=colour, label=label)
    if timed := sorted((n, math.log10(one.seconds)) for n, one in reports.items() if one.seconds):
        time.plot(*zip(*timed, strict=True), "s-", color="black", label="qlbm-tn on this computer")
    each.set(yscale="log")
    for axes, label in ((each, "CX gates in a step"), (whole, "log10 of all CX gates"), (time, "log10 of the seconds")):
        axes.set(xlabel="nodes on the longest axis", ylabel=label)
        axes.set_xscale("log", base=2)
        if axes.lines:
            axes.legend(fontsize=8)
    return figure


def study_figure(keys: Sequence[str], rows: Sequence[dict[str, Any]]) -> Figure:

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
