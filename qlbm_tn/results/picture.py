"""What a plot of a result shows, as a few small arrays."""

import numpy as np

from qlbm_tn.results.history import History
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.writers.figures import Picture, View

_PIXELS = 512
_POINTS = 2000


def _window(length: int, support: slice) -> range:
    """The whole axis, unless the field would be a speck on it."""
    width = max(support.stop - support.start, 16)
    if 8 * width > length:
        return range(length)
    return range(max(support.start - width // 4, 0), min(support.stop + width // 4, length))


def view(snapshot: Snapshot) -> View:
    phi, shape = snapshot.phi, snapshot.problem.shape
    windows = (
        [_window(*pair) for pair in zip(shape, phi.support(), strict=True)] if phi.norm() else [*map(range, shape)]
    )
    blocks = [1 << ((len(nodes) - 1) // _PIXELS).bit_length() for nodes in windows]
    cuts = [slice(nodes.start // block, -(-nodes.stop // block)) for nodes, block in zip(windows, blocks, strict=True)]
    size = " x ".join(f"2^{n.bit_length() - 1}" if n > 4096 and not n & (n - 1) else str(n) for n in shape)
    if len(shape) == 3:  # one block holds the whole of z
        blocks[2], cuts[2], size = Layout(shape).padded[2], slice(None), f"mean along z of {size}"
    kind = "error bound" if snapshot.certified else "error estimate"
    values = (phi.coarsen(blocks) if max(blocks) > 1 else phi)[tuple(cuts)]
    return View(
        f"{size} nodes, step {snapshot.step:,}, {kind} {snapshot.population_bound:.2g}",
        values.reshape(values.shape[:2]),
        [range(c.start * block, min(c.stop * block, n)) for c, block, n in zip(cuts[:2], blocks, shape, strict=False)],
    )


def picture(last: Snapshot, history: History) -> Picture:
    starts = np.arange(0, len(history), -(-len(history) // _POINTS))
    epsilon = last.settings.epsilon
    if last.settings.relative_to == "result" and last.reference_norm:  # as a part of the reference norm
        epsilon *= last.phi.norm() / last.reference_norm or 1.0
    return Picture(
        view(last),
        history.step[np.append(starts[1:], len(history)) - 1],
        np.maximum.reduceat(history.bond, starts),
        np.maximum.reduceat(history.error_bound, starts) / epsilon,
        last.settings.epsilon,
    )
