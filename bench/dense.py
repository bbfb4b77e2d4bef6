"""The dense kernel beside the memory bandwidth of the machine, and beside lbmpy on the same scheme.

python bench/dense.py
"""

import math
import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import qlbm_tn as qt
from common import describe_machine, interleaved_seconds
from qlbm_tn.backends import get_backend
from qlbm_tn.backends.blas import allowed_threads
from qlbm_tn.dense.cells import Cells, find_links
from qlbm_tn.dense.grid import DenseGrid
from qlbm_tn.dense.terms import DriveArrays, FlowTerms
from qlbm_tn.loading.fields import summed, velocity_at
from qlbm_tn.problem.drives import drives
from qlbm_tn.problem.entries import solid_array

SHAPES = [(3000, 3000), (200, 200, 200)]
_CHECKED_STEPS = 3


def case(shape: tuple[int, ...]) -> qt.Problem:
    """Walls all round, obstacles, a source, and a velocity that differs at every node."""
    names, places = "xyz"[: len(shape)], np.random.default_rng(0).random((40, len(shape))) * shape
    velocity = [f"0.05*sin(pi*{a}/N{a})*cos(pi*{b}/N{b})" for a, b in zip(names, names[1:] + names[0], strict=True)]
    balls = [{"kind": "sphere", "center": place.tolist(), "radius": shape[0] / 30} for place in places]
    hill = {"kind": "gaussian", "center": [n / 2 for n in shape], "sigma": shape[0] / 5}
    return qt.Problem(shape, 0.8, 10**6, velocity, boundary=dict.fromkeys(names, "wall"), obstacle=balls, source=hill)


def our_grid(problem: qt.Problem) -> DenseGrid:
    cells = Cells(problem)
    links = find_links(problem.scheme, cells)
    added = [DriveArrays(drive, cells, links, np, 1e-8).term(0, problem.steps, 0) for drive in drives(problem)]
    terms = [*FlowTerms(problem, 0, np).terms, *added]
    return DenseGrid(get_backend("cpu"), problem, cells, links, terms, np.zeros(problem.lattice.size))


def copying(values: int) -> Callable[[], object]:
    """A plain copy on all threads, which moves 16 bytes a value."""
    source, target, pool = np.ones(values), np.ones(values), ThreadPoolExecutor(allowed_threads())
    parts = [np.array_split(array, allowed_threads()) for array in (target, source)]
    return lambda: list(pool.map(np.copyto, *parts))


def lbmpy_steps(problem: qt.Problem) -> tuple[Callable[[], None], Callable[[], Any]]:
    """Its generated stream-pull-collide kernel with OpenMP, and its no-slip links. Also a function that reads phi."""
    import pystencils as ps
    import sympy
    from lbmpy import LBMConfig, LBMOptimisation, LBStencil, create_lb_function
    from lbmpy.boundaries import LatticeBoltzmannBoundaryHandling, NoSlip
    from lbmpy.maxwellian_equilibrium import get_weights
    from lbmpy.methods import LbmCollisionRule, create_with_discrete_maxwellian_equilibrium
    from lbmpy.moments import MOMENT_SYMBOLS

    shape, lattice = problem.shape, problem.lattice
    stencil = LBStencil(
        tuple(map(tuple, lattice.directions.tolist())),
        theta0=sympy.Rational(lattice.sound_speed_squared).limit_denominator(9),
    )
    data = ps.create_data_handling(shape, periodicity=False, default_layout="fzyx")
    old, new = (data.add_array(name, lattice.size) for name in ("old", "new"))
    u, source = data.add_array("u", len(shape)), data.add_array("source", 1)
    for name in ("old", "new", "u", "source"):
        data.fill(name, 0.0, ghost_layers=True)
    inside = (slice(1, -1),) * len(shape)
    for axis, part in enumerate(velocity_at(problem, 0, np)[0]):
        data.cpu_arrays["u"][(*inside, axis)] = part
    data.cpu_arrays["source"][inside] = summed(problem.source, shape, np, 1e-8)[0]
    weights = [sympy.Rational(w).limit_denominator(99) for w in lattice.weights[:2]]
    get_weights.weights[len(shape)][lattice.size] = dict(enumerate(weights))  # it does not know D2Q5
    moments = [sympy.Integer(1), *(x**power for x in MOMENT_SYMBOLS[: len(shape)] for power in (1, 2))]
    method = create_with_discrete_maxwellian_equilibrium(
        stencil, dict.fromkeys(moments, 1 / problem.tau), equilibrium_order=1, c_s_sq=stencil.theta0
    )
    before, after, phi = method.pre_collision_pdf_symbols, method.post_collision_pdf_symbols, sympy.Symbol("phi")
    collided = [
        ps.Assignment(
            out,
            problem.omega * f
            + (w + sum(s * u.center(k) for k, s in enumerate(slopes))) * phi / problem.tau
            + w * source.center,
        )
        for out, f, w, slopes in zip(after, before, lattice.weights.tolist(), lattice.slopes.tolist(), strict=True)
    ]
    rule = LbmCollisionRule(method, collided, [ps.Assignment(phi, sum(before))])
    config = ps.CreateKernelConfig(target=ps.Target.CurrentCPU)
    config.cpu.openmp.enable, config.cpu.openmp.num_threads = True, allowed_threads()
    kernel = create_lb_function(
        lbm_config=LBMConfig(stencil=stencil, lb_method=method, collision_rule=rule),
        lbm_optimisation=LBMOptimisation(symbolic_field=old, symbolic_temporary_field=new),
        config=config,
    )
    assert "omp parallel" in ps.get_code_str(kernel.ast)
    links, solid = (
        LatticeBoltzmannBoundaryHandling(method, data, "old", openmp=True),
        np.pad(solid_array(problem.obstacle, shape), 1, constant_values=True),
    )
    links.set_boundary(NoSlip(), mask_callback=lambda *_: solid)

    def step() -> None:
        links()
        data.run_kernel(kernel)
        data.swap("old", "new")

    return step, lambda: data.cpu_arrays["old"][inside].sum(axis=-1) * ~solid[inside]


def report(shape: tuple[int, ...]) -> None:
    problem, nodes = case(shape), math.prod(shape)
    grid, (theirs, their_field) = our_grid(problem), lbmpy_steps(problem)

    def ours() -> None:
        grid.step()
        grid.sums()

    for _ in range(_CHECKED_STEPS):
        ours()
        theirs()
    theirs()  # its arrays hold the populations after a collision, which adds the source
    source = summed(problem.source, shape, np, 1e-8)[0] * (their_field() != 0)
    gap = abs(grid.populations().sum(axis=0) + source - their_field()).max()
    # Each population is read and written, the velocity and the source are read, and so is one byte for the obstacles.
    moved = nodes * (8 * (2 * problem.lattice.size + len(shape) + 1) + 1)
    seconds = interleaved_seconds({"ours": ours, "lbmpy": theirs, "copy": copying(moved // 16)})
    print(
        f"{' x '.join(map(str, shape))}: {nodes / seconds['ours'] / 1e6:.0f} million nodes a second, which is "
        f"{seconds['copy'] / seconds['ours']:.0%} of a copy's {moved / seconds['copy'] / 1e9:.1f} GB/s. "
        f"lbmpy takes {seconds['lbmpy'] / seconds['ours']:.2f} times as long, and its field differs by {gap:.0e}."
    )


if __name__ == "__main__":
    os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # or its idle threads would slow the others down
    sys.modules["cupy"] = None  # type: ignore[assignment]  # lbmpy fails where CuPy is installed without a driver
    print(describe_machine("lbmpy"))
    for grid_shape in SHAPES:
        report(grid_shape)
