"""The paper's analytic Gauss hill: the solution of the PDE, which the LBM approximates."""

import math

from qlbm_tn.errors import InputError
from qlbm_tn.loading.fields import load_field
from qlbm_tn.problem.entries import read_entries
from qlbm_tn.problem.outside import Setting
from qlbm_tn.problem.problem import Problem
from qlbm_tn.results.field import Field, MpsField
from qlbm_tn.support.values import read_count
from qlbm_tn.tensor.layout import Layout


def gauss_hill(problem: Problem, step: int | None = None) -> Field:
    """Work out the paper's analytic solution: each hill moves by u t, and widens to sigma^2 + 2 D t.

    As in the paper, a hill does not come back round the edge, unless its entry has ``periodic = true``.

    Args:
        problem: Gaussians in uniform flow.
        step: the time. Left out, it is the last step.

    Returns:
        The solution of the differential equation at the nodes.

    Raises:
        InputError: for any other case.
    """
    time = problem.steps if step is None else read_count("step", step, 0)
    velocity = problem.uniform_velocity
    if not problem.periodic or problem.source or problem.decay:
        raise InputError("the analytic Gauss hill holds without boundaries, obstacles, sources and decay.")
    if velocity is None:
        raise InputError("velocity is not uniform: the analytic Gauss hill holds in uniform flow alone.")
    hills = []
    for source in problem.initial:
        hill = source.given
        if not isinstance(hill, dict) or hill["kind"] != "gaussian":
            raise InputError(f"{source.key} is not a gaussian: the analytic Gauss hill needs gaussian entries alone.")
        sigma = math.hypot(hill["sigma"], math.sqrt(2 * problem.diffusivity * time))
        center = [start + speed * time for start, speed in zip(hill["center"], velocity, strict=True)]
        amplitude = hill["amplitude"] * (hill["sigma"] / sigma) ** len(problem.shape)
        hills.append(hill | {"center": center, "sigma": sigma, "amplitude": amplitude})
    layout = Layout(problem.shape)
    return MpsField(load_field(read_entries("initial", hills, Setting(problem.shape)), layout, 1e-14).state, layout)
