"""Views of a field as an animated GIF."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.writers.atomic import replacing
from qlbm_tn.writers.figures import View, draw_field

_FRAME_MILLISECONDS = 100


def require_gif(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"cannot write the animation {os.fspath(path)}: its name must end in .gif.")


def animate(views: Sequence[View], path: str | os.PathLike[str]) -> None:
    """One frame for each view, on one scale of colour."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure
    from PIL import Image

    require_gif(path)
    limits = min(shown.values.min() for shown in views), max(shown.values.max() for shown in views)
    frames = []
    for shown in views:
        figure = Figure(figsize=(6.4, 5.2))
        figure.suptitle(shown.title, parse_math=False, fontsize=10)
        draw_field(figure.add_axes((0.13, 0.11, 0.72, 0.79)), shown, limits if limits[0] < limits[1] else None)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    with replacing(path) as file:
        frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=_FRAME_MILLISECONDS, loop=0)
