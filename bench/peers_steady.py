"""The cases of bench/steady.py, as a user of scikit-fem or FiPy would write them."""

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
