"""What a plot of a result shows, as a few small arrays."""

import contextlib
import itertools
import math
from collections.abc import Sequence

import numpy as np

from qlbm_tn.errors import InputError
from qlbm_tn.problem.probing import closed_faces
from qlbm_tn.problem.problem import Problem
from qlbm_tn.results.quantities import Probes
from qlbm_tn.results.records import History
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.support.floats import Array
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.writers.figures import PHI, Panel, Picture, Scenery, View

_PIXELS = 512
_POINTS, _MOST_QUANTITIES = 2000, 4
# A run that formed no more MPS than this has no curve of its bond dimension to show.
_FEW_BONDS = 10


def _window(length: int, support: slice) -> range:
    """The whole axis, unless the field would be a speck on it."""
    width = max(support.stop - support.start, 16)
    if 8 * width > length:
        return range(length)
    return range(max(support.start - width // 4, 0), min(support.stop + width // 4, length))


def _scenery(problem: Problem, windows: Sequence[range], streamlines: bool) -> Scenery:
    """At the middle of each pixel. Obstacles and the flow are only shown in a plane."""
    shown = [(nodes.start == 0, nodes.stop == length) for nodes, length in zip(windows, problem.shape, strict=False)]
    faces = [(k, side, problem.boundary[k][side].rule) for k, side in closed_faces(problem) if k < 2 and shown[k][side]]
    solid = flow = None
    if len(problem.shape) == 2:
        counts = [min(len(nodes), _PIXELS) for nodes in windows]
        middles = [(np.arange(n) + 0.5) * (len(own) / n) for own, n in zip(windows, counts, strict=True)]
        nodes = np.ix_(*(own.start + places.astype(np.int64) for own, places in zip(windows, middles, strict=True)))
        with contextlib.suppress(InputError):  # a saved result does not hold Python functions
            if problem.obstacle:
                solid = np.any([np.broadcast_to(entry.positive(nodes), counts) for entry in problem.obstacle], axis=0)
            if streamlines and min(counts) > 1:
                flow = np.array([source.at(nodes) for source in problem.velocity])
    return Scenery(faces, solid, flow)


def view(snapshot: Snapshot, streamlines: bool = False) -> View:
    phi, shape = snapshot.phi, snapshot.problem.shape
    windows = [*map(_window, shape, phi.support())] if phi.norm() else [*map(range, shape)]
    blocks = [1 << ((len(nodes) - 1) // _PIXELS).bit_length() for nodes in windows]
    cuts = [slice(nodes.start // block, -(-nodes.stop // block)) for nodes, block in zip(windows, blocks, strict=True)]
    size = " x ".join(f"2^{n.bit_length() - 1}" if n > 4096 and not n & (n - 1) else str(n) for n in shape)
    if len(shape) == 3:  # one block holds the whole of z
        blocks[2], cuts[2], size = Layout(shape).padded[2], slice(None), f"mean along z of {size}"
    kind = "error bound" if snapshot.certified else "error estimate"
    values = (phi.coarsen(blocks) if max(blocks) > 1 else phi)[tuple(cuts)]
    shown = [range(c.start * k, min(c.stop * k, n)) for c, k, n in zip(cuts[:2], blocks, shape, strict=False)]
    units, relative = snapshot.problem.units, snapshot.settings.relative_to != "input"
    when = f"time {snapshot.step * units.dt:.6g}" if units else f"step {snapshot.step:,}"
    bound = f"{kind} {snapshot.population_bound:.2g}"
    if relative and phi.norm():
        bound = f"relative {kind} {snapshot.relative_error_bound:.2g}"
    scenery = _scenery(snapshot.problem.frozen(snapshot.step), shown, streamlines)
    spacing = snapshot.problem.spacing if units else None
    return View(f"{size} nodes, {when}, {bound}", values.reshape(values.shape[:2]), shown, spacing, scenery)


def _thinned(count: int) -> Array:
    return np.arange(0, count, -(-count // _POINTS))


def picture(last: Snapshot, history: History, probes: Probes | None = None, streamlines: bool = False) -> Picture:
    starts, units, epsilon = _thinned(len(history)), last.problem.units, last.settings.epsilon
    if last.settings.relative_to == "result" and last.reference_norm:  # as a part of the reference norm
        epsilon *= last.phi.norm() / last.reference_norm or 1.0
    dt, ends = units.dt if units else 1, np.append(starts[1:], len(history)) - 1
    times, panels, cell = history.step[ends] * dt, [], math.prod(last.problem.spacing)
    rows = np.union1d(_thinned(len(probes.step)), [len(probes.step) - 1]) if probes else starts
    if probes and probes.named:
        for name, (values, bounds) in itertools.islice(probes.named.items(), _MOST_QUANTITIES):
            panels.append(Panel(name, probes.time[rows], {"": values[rows]}, bands={"": bounds[rows]}))
    elif probes and probes.places:
        names = [", ".join(f"{c:g}" for c in place) for place in probes.places]
        series = dict(zip(names, probes.phi[rows].T, strict=True))
        fluxes = zip(probes.face_names, probes.fluxes[rows].T, strict=True)
        moving = {name: flux * cell / dt for name, flux in fluxes if abs(flux).max() > 1e-9 * abs(probes.fluxes).max()}
        panels.append(Panel(f"{PHI} at the probes", probes.time[rows], series))
        if moving:
            panels.append(Panel("leaves in a unit of time" if units else "leaves in a step", probes.time[rows], moving))
    elif (formed := (bonds := np.maximum.reduceat(history.bond, starts)) > 0).sum() > _FEW_BONDS:
        panels.append(Panel("bond dimension", times[formed], {"": bonds[formed]}, floor=0.0))
    else:
        label, floor = f"integral of {PHI}" if units else "mass", 0.0 if history.mass.min() >= 0 else None
        panels.append(Panel(label, times, {"": history.mass[ends] * cell}, floor=floor))
    spent = np.maximum.reduceat(history.error_bound, starts) / epsilon
    if last.settings.relative_to != "quantities":  # whose bands say what epsilon holds
        label, limit = f"bound / epsilon ({last.settings.epsilon:g})", 1.0 if spent.max() > 0.01 else None
        panels.append(Panel(label, times, {"": spent}, floor=0.0, limit=limit))
    return Picture(view(last, streamlines), panels, "time" if units else "step")
