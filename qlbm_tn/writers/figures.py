"""Figures. They are made without pyplot, so they need no screen and leave the caller's own plots alone."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from qlbm_tn.errors import InputError
from qlbm_tn.support.floats import Array
from qlbm_tn.writers.atomic import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "jpg", "jpeg")

BLUE, ORANGE = "#0072b2", "#d55e00"


class View(NamedTuple):
    title: str
    values: Array  # block averages of phi, indexed [x, y]
    windows: list[range]  # the nodes shown on each axis


class Picture(NamedTuple):
    field: View
    step: Array
    bond: Array
    spent: Array
    epsilon: float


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
        axes.plot([left + (k + 0.5) * width for k in range(len(shown.values))], shown.values, color=BLUE)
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
        bond.plot(shown.step[formed], shown.bond[formed], color=BLUE, drawstyle="steps-post")
    else:
        bond.plot(shown.step[formed], shown.bond[formed], "o:", color=BLUE)
    bond.set(ylabel="bond dimension", ylim=(0, 1.1 * shown.bond.max() + 1))
    bond.tick_params(labelbottom=False)
    spent.plot(shown.step, shown.spent, color=ORANGE, marker=marker)
    spent.axhline(1.0, color="grey", linestyle=":")
    spent.set(xlabel="step", ylabel=f"bound / epsilon ({shown.epsilon:g})")
    spent.set_ylim(bottom=0)
    for axes in (bond, spent):
        axes.locator_params(axis="x", integer=True)
    bond.locator_params(axis="y", integer=True, nbins=5)
    return figure


def save_picture(shown: Picture, path: str | os.PathLike[str]) -> None:
    save_figure(result_figure(shown), path)
