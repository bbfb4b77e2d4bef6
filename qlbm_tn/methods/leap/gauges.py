"""Reading the probes and the faces from the coefficients of a leap."""

import math

import numpy as np

from qlbm_tn.methods.leap.model import Model
from qlbm_tn.methods.leap.slab import Slab
from qlbm_tn.methods.leap.step import Step
from qlbm_tn.methods.leap.trajectory import Position
from qlbm_tn.problem.probing import Stencils, closed_faces
from qlbm_tn.scheme.face_fluxes import flux_gains
from qlbm_tn.scheme.open_faces import largest_ratio
from qlbm_tn.support.arrays import to_host
from qlbm_tn.support.floats import Array, allowance
from qlbm_tn.tensor.arms import joined
from qlbm_tn.tensor.kronecker import frobenius
from qlbm_tn.tensor.layout import Layout
from qlbm_tn.tensor.mosaic import PiecewiseHalving
from qlbm_tn.tensor.mps import MPS


def _noise(position: Position) -> float:
    """Of any value that is read."""
    return sum(basis.noise + allowance(basis.size) for basis in position.axes) * frobenius(position.state)


def probed(position: Position, stencils: Stencils) -> tuple[Array, float]:
    """phi at the probes, and its rounding."""
    nodes, phi = stencils.nodes.reshape(-1, len(position.axes)), to_host(position.state[0])
    if not len(nodes):
        return np.zeros(0), 0.0
    first, *others = (basis.at(nodes[:, axis], np.zeros(len(nodes))) for axis, basis in enumerate(position.axes))
    values = np.tensordot(first, phi, 1)
    for rows in others:
        values = np.einsum("nk,nk...->n...", rows, values)
    return stencils.mixed(values), _noise(position)


def fluxes(model: Model, before: Position, bound: float, by_node: bool) -> tuple[Array, Array, list[MPS]]:
    """What leaves through each closed face in the step from ``before``, whose error is ``bound``, and bounds on that.

    With ``by_node``, it also gives what leaves each node of the faces of a plane.
    """
    problem, step, slab, path = (
        model.problem,
        Step(model, before.axes, np),
        Slab(before.time, 1),
        to_host(before.state)[:, None],
    )
    found, errors, profiles = [], [], []
    for axis, side in closed_faces(problem):
        collided, face = step.collided(path, axis, slab), model.faces[axis][side]
        net = face.outward * step.on_face(collided.currents, axis, side) - collided.faces[side]
        found.append(float((net * step.ones(slab, axis)).sum()))
        left = [
            *step.left_out(model.velocity[axis], path[0], slab),
            *step.left_of_sources(slab),
            *step.left_at_face(collided, axis, side, slab),
        ]
        injected = abs(face.injected) * math.sqrt(math.prod(problem.shape) / problem.shape[axis])
        errors.append(sum(one.size for one in left) + 2 * _noise(before) + allowance(path.size) * injected)
        if by_node:
            basis = before.axes[1 - axis]
            halving = PiecewiseHalving(basis.mosaic, basis.weighted(basis.mosaic.rule))
            profile = joined(net.reshape(-1, 1), [halving], Layout((basis.length,)), 1e-13 * frobenius(net))
            profiles.append(profile.state)
            errors[-1] += profile.error
    bounds = flux_gains(problem) * (1 + largest_ratio(problem)) * (bound + 2 * np.array(errors))
    return np.array(found), bounds, profiles
