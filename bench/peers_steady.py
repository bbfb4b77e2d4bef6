"""The cases of bench/steady.py and bench/materials.py, as a user of scikit-fem or FiPy would write them."""

import itertools
from typing import Any

import numpy as np

from qlbm_tn.support.floats import Array


def finite_elements(name: str, cells: int, place: list[float]) -> float:
    """phi at a place, from quadratic elements on a mesh that is graded towards the layers."""
    import skfem
    from skfem.helpers import dot, grad

    even = np.linspace(0, 1, cells + 1)
    ends = (1 - np.cos(np.pi * even)) / 2
    x, y, diffusivity = {
        "cell": (np.pi * ends, np.pi * ends, 1e-3),
        "mixer": (16 * even**3, np.r_[0.5 - 0.5 * even[::-1] ** 2, 0.5 + 0.5 * even[1:] ** 2], 1e-3),
        "graetz": (4 * even**3, (1 - np.cos(np.pi * np.linspace(0, 1, 2 * cells + 1))) / 2, 1e-4),
    }[name]
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(x, y), skfem.ElementQuad2())

    def form(u: Any, v: Any, w: Any) -> Any:
        a, b = w.x
        flow = (np.sin(a) * np.cos(b), -np.cos(a) * np.sin(b)) if name == "cell" else (6 * b * (1 - b), 0 * b)
        return diffusivity * dot(grad(u), grad(v)) + dot(np.array(flow), grad(u)) * v

    a, b = basis.doflocs
    inlet, walls = a == 0, np.isclose(b, 0) | np.isclose(b, 1)
    fixed, values = {
        "cell": (inlet | np.isclose(a, np.pi), 1.0 * inlet),
        "mixer": (inlet, (1 + np.sign(np.round(b - 0.5, 14))) / 2),
        "graetz": (inlet | walls, 1.0 * walls),
    }[name]
    phi = skfem.solve(*skfem.condense(skfem.BilinearForm(form).assemble(basis), x=values, D=np.flatnonzero(fixed)))
    return float((basis.probes(np.array(place)[:, None]) @ phi)[0])


def _graded(edges: list[float], cells: int) -> Array:
    """So many cells between each two edges, which grow finer towards both."""
    even = np.linspace(0, 1, cells + 1)
    parts = even**3 / (even**3 + (1 - even) ** 3)
    return np.unique(np.round([low + (high - low) * parts for low, high in itertools.pairwise(edges)], 14))


def material_elements(name: str, cells: int) -> list[float]:
    """The two quantities of a case, from quadratic elements. A flux is the residual of the fixed nodes."""
    import skfem

    even = np.linspace(0, 1, cells + 1)
    x, y = {
        "smooth": (even, even),
        "lens": (_graded([0, 0.25, 0.75, 1], cells), _graded([0, 0.25, 0.625, 1], cells)),
        "plume": (np.interp(np.linspace(0, 1, 2 * cells + 1), [0, 0.15, 0.6, 1], [0, 0.4, 0.7, 4]), even**2),
        "strip": (_graded([0, 1, 1.5, 4], cells), np.linspace(0, 1, 2 * cells + 1) ** 4),
    }[name]
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(x, y), skfem.ElementQuad2())

    def form(u: Any, v: Any, w: Any) -> Any:
        (a, b), along, across = w.x, u.grad[0] * v.grad[0], u.grad[1] * v.grad[1]
        if name == "smooth":
            return 10 ** (np.sin(7 * a + 2 * b) * np.cos(5 * b - a)) * (along + across)
        if name == "lens":
            return np.where((abs(a - 0.5) < 0.25) & (b > 0.25) & (b < 0.625), 1e-3, 1) * (along + across)
        if name == "strip":
            return 1e-3 * (along + across) + 6 * b * (1 - b) * u.grad[0] * v
        carried = np.log(1 + 100 * b) / 4.6 * u.grad[0] + np.exp(-10 * b) * u
        return 0.02 * along + (1e-3 + 0.02 * b) * across + carried * v

    def source(v: Any, w: Any) -> Any:
        return 100 * np.exp(-((w.x[0] - 0.5) ** 2 + (w.x[1] - 0.1) ** 2) / 2 / 0.03**2) * v

    (a, b), matrix = basis.doflocs, skfem.BilinearForm(form).assemble(basis)
    load = skfem.LinearForm(source).assemble(basis) if name == "plume" else basis.zeros()
    inlet, outlet, strip = a == 0, np.isclose(a, 1), (b == 0) & (abs(a - 1.25) < 0.25 + 1e-13)
    read, hot, places = {
        "smooth": (outlet, inlet, [[0.4, 0.7]]),
        "lens": (outlet, inlet, [[0.125, 0.5]]),
        "plume": (inlet, 0 * a, [[1, 0.02], [3, 0.2]]),
        "strip": (strip, strip, [[3, 0.1]]),
    }[name]
    phi = skfem.solve(*skfem.condense(matrix, load, x=1.0 * hot, D=np.flatnonzero(inlet | read)))
    return [-(matrix @ phi)[read].sum(), *basis.probes(np.transpose(places)) @ phi][-2:]


def finite_volumes(case: dict[str, Any], solid: Array) -> float:
    """The flux through the high face of x, on the same staircase. A flow round it takes a solve of its own."""
    import fipy

    size = case["length"][0] / len(solid)
    mesh = fipy.Grid2D(nx=len(solid), ny=len(solid), dx=size, dy=size)
    inside = fipy.CellVariable(mesh, value=1.0 * solid.T.ravel())
    share, solver = inside.arithmeticFaceValue.value, fipy.LinearLUSolver(tolerance=1e-10)

    def potential() -> tuple[Any, Any]:
        phi, conducts = fipy.CellVariable(mesh), fipy.FaceVariable(mesh, value=1.0 * (share == 0))
        phi.constrain(1, mesh.facesLeft)
        phi.constrain(0, mesh.facesRight)
        (fipy.DiffusionTerm(conducts) == fipy.ImplicitSourceTerm(inside)).solve(phi, solver=solver)
        return phi, -phi.faceGrad * conducts

    phi, flow = potential()
    right = mesh.facesRight.value
    if "velocity" not in case:
        return float(flow.value[0, right].sum() * size)
    flow = fipy.FaceVariable(mesh, rank=1, value=flow.value / flow.value[0, right].mean())
    phi, held = fipy.CellVariable(mesh), 1e9 * inside
    phi.constrain(0, mesh.facesLeft)
    phi.faceGrad.constrain([[0], [0]], mesh.facesRight)
    # The surface lies half-way between two cells, so its links conduct twice as well.
    conducts = fipy.FaceVariable(mesh, value=case["diffusivity"] * (1 + (share > 0)))
    carried = fipy.CentralDifferenceConvectionTerm(flow)
    (carried + fipy.ImplicitSourceTerm(held) == fipy.DiffusionTerm(conducts) + held).solve(phi, solver=solver)
    return float((flow.value[0, right] * phi.faceValue.value[right]).sum() * size)
