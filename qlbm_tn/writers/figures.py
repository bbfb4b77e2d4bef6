"""Figures. They are made without pyplot, so they need no screen and leave the caller's own plots alone."""

import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qlbm_tn.support.floats import Array
from qlbm_tn.writers.atomic import replacing, require_ending

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")
picture_format = functools.partial(require_ending, endings=_PICTURES, doing="write the picture")
require_gif = functools.partial(require_ending, endings=["gif"], doing="write the animation")
BLUE, ORANGE = "#0072b2", "#d55e00"
PHI = "\N{GREEK SMALL LETTER PHI}"
# How a face is drawn, by its rule. Any other is orange.
_FACES = {"wall": ("black", "-")} | dict.fromkeys(("open", "zero-gradient", "outflow"), ("grey", ":"))
_MOST_LABELS = 8
_FRAME_MILLISECONDS = 100


class Scenery(NamedTuple):
    faces: list[tuple[int, int, str]]  # the axis, the side and the rule of each that is in view
    solid: Array | None
    flow: Array | None  # (component, x, y)


class View(NamedTuple):
    title: str
    values: Array  # block averages of phi, indexed [x, y]
    windows: list[range]  # the nodes shown on each axis
    spacing: tuple[float, ...] | None = None
    scenery: Scenery = Scenery([], None, None)


class Panel(NamedTuple):
    label: str
    times: Array
    curves: dict[str, Array]
    floor: float | None = None
    limit: float | None = None  # a level to mark
    bands: dict[str, Array] | None = None  # how far each curve may be off


class Picture(NamedTuple):
    field: View
    panels: list[Panel]
    time_label: str


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    ending = picture_format(path)
    with replacing(path) as file:
        figure.savefig(file, format=ending, dpi=100)


def _ends(nodes: range, name: str, dx: float | None) -> tuple[float, float, str]:
    """An axis's limits and label. A narrow window far from 0 is labelled by its offset, which ticks cannot hold."""
    offset = nodes.start if nodes.start > 100 * len(nodes) else 0
    label = f"{name} \N{MINUS SIGN} {f'{offset * dx:.12g}' if dx else f'{offset:,}'}" if offset else name
    first, last = nodes.start - offset, nodes.stop - offset
    return (first * dx, last * dx, label) if dx else (first - 0.5, last - 0.5, label)


def draw_field(axes: Any, shown: View, limits: tuple[float, float] | None = None) -> None:
    left, right, label = _ends(shown.windows[0], "x", shown.spacing[0] if shown.spacing else None)
    for axis, side, rule in shown.scenery.faces:
        colour, style = _FACES.get(rule, (ORANGE, "-"))
        axes.spines[(("left", "right"), ("bottom", "top"))[axis][side]].set(color=colour, linestyle=style, linewidth=3)
    if shown.values.ndim == 1:
        width = (right - left) / len(shown.values)
        axes.plot([left + (k + 0.5) * width for k in range(len(shown.values))], shown.values, color=BLUE)
        axes.set(xlabel=label, ylabel=PHI, xlim=(left, right), ylim=limits)
        return
    bottom, top, other = _ends(shown.windows[1], "y", shown.spacing[1] if shown.spacing else None)
    placed = {"origin": "lower", "extent": (left, right, bottom, top)}
    placed["aspect"] = "equal" if 0.25 <= (top - bottom) / (right - left) <= 4 else "auto"
    image, (_, solid, flow) = axes.imshow(shown.values.T, **placed), shown.scenery
    image.set_clim(limits)
    if solid is not None:
        axes.imshow(np.where(solid.T[..., None], [0.75, 0.75, 0.75, 1.0], 0.0), interpolation="nearest", **placed)
    if flow is not None and flow.any():
        sides = zip((left, bottom), (right, top), flow.shape[1:], strict=True)
        middles = [np.linspace(low, high, 2 * count + 1)[1::2] for low, high, count in sides]
        parts = (np.ma.array(part.T, mask=False if solid is None else solid.T) for part in flow / abs(flow).max())
        axes.streamplot(*middles, *parts, color="white", linewidth=0.5, density=0.7, arrowsize=0.6)
    axes.set(xlabel=label, ylabel=other, xlim=(left, right), ylim=(bottom, top))
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    axes.figure.colorbar(image, cax=bar)
    bar.set_title(PHI, fontsize="medium", loc="left", pad=14)


def _explain(figure: "Figure", scenery: Scenery) -> None:
    """A legend for the faces and the obstacles."""
    from matplotlib.lines import Line2D

    places: dict[str, list[str]] = {}
    for axis, side, rule in scenery.faces:
        places.setdefault(rule, []).append(f"{'xy'[axis]} {('low', 'high')[side]}")
    styles = {f"{rule} ({', '.join(own)})": (*_FACES.get(rule, (ORANGE, "-")), 3) for rule, own in places.items()}
    styles |= {"obstacle": ("0.75", "-", 8)} if scenery.solid is not None else {}
    if styles:
        lines = [Line2D([], [], color=colour, ls=style, lw=width) for colour, style, width in styles.values()]
        figure.legend(lines, styles, loc="lower left", ncols=len(styles), fontsize="small", frameon=False)


def _draw_panel(axes: Any, panel: Panel) -> None:
    for name, values in panel.curves.items():
        (line,) = axes.plot(panel.times, values, label=name, marker="o" if len(panel.times) < 4 else None)
        if panel.bands and len(panel.times) < 4:
            axes.errorbar(panel.times, values, panel.bands[name], color=line.get_color(), capsize=3)
        elif panel.bands:  # a band that is far wider than the curve must not flatten it
            limits, band = axes.get_ylim(), panel.bands[name]
            axes.fill_between(panel.times, values - band, values + band, color=line.get_color(), alpha=0.25, lw=0)
            if band.max() > limits[1] - limits[0]:
                axes.set_ylim(limits)
    if "" not in panel.curves and len(panel.curves) <= _MOST_LABELS:
        axes.legend(fontsize="x-small", frameon=False)
    if panel.limit:
        axes.axhline(panel.limit, color="grey", linestyle=":")
    axes.locator_params(nbins=4)
    axes.set_title(panel.label, fontsize="small", loc="right", pad=2, parse_math=False)
    if panel.floor is not None:
        axes.set_ylim(panel.floor, 1.08 * axes.get_ylim()[1])


def panel_figure(panel: Panel, label: str) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 3.5), layout="constrained")
    _draw_panel(axes := figure.subplots(), panel)
    axes.set_xlabel(label)
    return figure


def field_figure(
    shown: View, size: tuple[float, float] = (5.5, 4), place: Any = (0.14, 0.14, 0.68, 0.76), limits: Any = None
) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=size)
    figure.suptitle(shown.title, parse_math=False, fontsize="large" if size[0] > 8 else "medium")
    draw_field(figure.add_axes(place), shown, limits)
    return figure


def result_figure(shown: Picture) -> "Figure":
    figure = field_figure(shown.field, (10.5, 4.6), (0.07, 0.17, 0.46, 0.69))
    _explain(figure, shown.field.scenery)
    height = 0.79 / len(shown.panels)
    for row, panel in enumerate(shown.panels, 1):
        axes = figure.add_axes((0.69, 0.96 - row * height, 0.29, height - 0.07))
        _draw_panel(axes, panel)
        axes.tick_params(labelbottom=row == len(shown.panels))
    axes.set_xlabel(shown.time_label)
    return figure


def animate(views: Sequence[View], path: str | os.PathLike[str]) -> None:
    """One frame for each view, on one scale of colour."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    require_gif(path)
    limits = min(shown.values.min() for shown in views), max(shown.values.max() for shown in views)
    frames = []
    for shown in views:
        figure = field_figure(shown, (6.4, 5.2), (0.13, 0.11, 0.72, 0.79), limits if limits[0] < limits[1] else None)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with replacing(path) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0)
