"""Flows that follow a file's times, and those on the meshes of CFD."""

import numpy as np
import pytest
import xarray as xr
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import qlbm_tn as qt

SHAPE = (12, 8)
X, Y = np.meshgrid((np.arange(12) + 0.5) / 12, (np.arange(8) + 0.5) / 8, indexing="ij")
SHEAR, HILL = 0.1 * np.sin(2 * np.pi * Y), 1 + np.cos(2 * np.pi * X)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save_tide(times=(5, 15, 35), land=False, **stated):
    """A shear that grows from 0 over the first third of the time, and then turns round."""
    u = np.where(land, np.nan, np.multiply.outer([0, 1, -1], SHEAR)).transpose(0, 2, 1)
    axes = "time", "y", "x"
    xr.Dataset({"u": (axes, u), "v": (axes, 0 * u)}, {"time": ("time", list(times), stated)}).to_netcdf("a.nc")
    return {"path": "a.nc", "frame": "all"}


@pytest.mark.parametrize(("method", "resample"), [("dense", False), ("march", False), ("dense", "smooth")])
def test_a_velocity_is_linear_between_its_times(method, resample):
    formula = ["0.1*sin(2*pi*(y + 0.5)/Ny)*min(t/10, 2 - t/10)", 0]
    exact = qt.simulate(qt.Problem(SHAPE, 0.8, 30, formula, HILL), 1e-10, "dense")
    first = qt.simulate(qt.Problem(SHAPE, 0.8, 17, save_tide() | {"resample": resample}, HILL), 1e-9, method)
    first.save("run.h5")
    result = qt.resume("run.h5", 30, epsilon=1e-7)
    assert result.certified and result.distance(exact) < 1.1e-7 * result.reference_norm
    assert result.distance(qt.simulate(exact.problem.replace(velocity=[0, 0]))) > 0.1


def test_smooth_frames_leap_on_a_huge_grid():
    u, axes = np.multiply.outer([0.1, 0.3, -0.1], np.ones((8, 8))), ("time", "y", "x")
    xr.Dataset({"u": (axes, u), "v": (axes, 0 * u)}, {"time": [0, 1, 3]}).to_netcdf("a.nc")
    case = {"velocity": {"path": "a.nc", "frame": "all", "resample": "smooth"}, "length": 1, "time": 2}
    case |= {"initial": {"kind": "gaussian", "center": [0.3, 0.5], "sigma": 0.04}, "diffusivity": 1e-3}
    result = qt.simulate(qt.Problem([2**16] * 2, **case), 1e-3)
    assert result.method == "leap" and result.certified
    assert result.phi.centroid()[0] / 2**16 == pytest.approx(0.3 + 0.2 + 0.2, abs=1e-3)


def test_hours_become_seconds_and_land_is_the_obstacle():
    land = (abs(X - 0.5) < 0.1) & (Y < 0.3)
    case = {"shape": SHAPE, "length": 12_000, "time": 7200, "diffusivity": 300, "initial": "1", "steps": 20}
    case |= {"velocity": save_tide((0, 1, 3), land, units="hours since 2020-01-01")}
    case |= {"obstacle": {"kind": "file", "path": "a.nc", "solid": "missing"}}
    problem = qt.Problem.from_dict(case)
    assert np.array_equal(problem.obstacle[0].given > 0, land)
    assert problem.frozen(5).velocity[0].given == pytest.approx(0.5 * SHEAR * ~land * 360 / 1000)
    assert "values at 3 times" in str(problem)
    with pytest.warns(qt.AccuracyWarning, match="runs into an obstacle"):
        assert abs(qt.simulate(problem, method="dense").phi.to_numpy() - 1)[~land].max() > 0.05
    level = qt.simulate(qt.Problem.from_dict(case | {"project_velocity": True}), method="dense")
    assert abs(level.phi.to_numpy() - 1)[~land].max() < 0.005
    with pytest.raises(qt.InputError, match="end at 10800, and the run at 20000"):
        qt.Problem.from_dict(case | {"time": 20_000})


@pytest.mark.parametrize(
    ("stated", "case", "message"),
    [
        ({}, {"steps": 31}, "end at 30, and the run at 31"),
        ({"times": (5, 3, 9)}, {}, "rise from 0"),
        ({"units": "days since 2020-01-01"}, {}, 'needs "length" and "time"'),
        ({"units": "months since 2020-01-01"}, {"length": 1, "time": 1}, "Use seconds"),
        ({}, {"velocity": {"path": "a.nc", "frame": "all", "amplitude": 4}}, "step 10 breaks positivity"),
        ({}, {"source": {"kind": "file", "path": "a.nc", "frame": "all"}}, "only a velocity"),
        ({}, {"velocity": [{"times": [0, 2], "array": [[1], [1, 2]]}, 0]}, "expected a NumPy array"),
        ({}, {"steps": None, "steady": True}, "depends on time"),
    ],
)
def test_times_that_cannot_be_followed(stated, case, message):
    with pytest.raises(qt.InputError, match=message):
        qt.Problem.from_dict({"shape": SHAPE, "diffusivity": 0.1, "steps": 2, "velocity": save_tide(**stated)} | case)


def flow_of(path, **keys):
    case = {"obstacle": {"kind": "file", "path": path, "solid": "missing"}, "velocity": {"path": path, **keys}}
    problem = qt.Problem(SHAPE, 1, 0, **case)
    return np.array([part.given for part in problem.velocity]), problem.obstacle[0].given > 0


@pytest.mark.parametrize("writer", [vtkIOXML.vtkXMLUnstructuredGridWriter, vtkIOLegacy.vtkUnstructuredGridWriter])
@pytest.mark.parametrize("plane", [(0, 1), (0, 2)])
def test_what_lies_outside_a_mesh_is_missing(writer, plane):
    corners, flow, mesh = np.zeros((4, 3)), np.zeros((4, 3)), vtkCommonDataModel.vtkUnstructuredGrid()
    corners[:, plane] = [[0, 0], [3, 0], [0, 2], [1.5, 0]]
    flow[:, plane] = corners[:, plane] @ [[0.01, 0.02], [0.03, -0.01]]
    points, array = vtkCommonCore.vtkPoints(), numpy_to_vtk(flow, deep=True)
    points.SetData(numpy_to_vtk(corners, deep=True)), array.SetName("U")
    mesh.SetPoints(points), mesh.GetPointData().AddArray(array)
    for triangle in ([0, 3, 2], [3, 1, 2]):
        mesh.InsertNextCell(vtkCommonDataModel.VTK_TRIANGLE, 3, triangle)
    writing = writer()
    writing.SetFileName("a.vtu"), writing.SetInputData(mesh), writing.Write()
    velocity, solid = flow_of("a.vtu")
    assert np.array_equal(solid, X + Y > 1)
    assert velocity == pytest.approx(np.array([0.03 * X + 0.06 * Y, 0.06 * X - 0.02 * Y]) * ~solid)
    with pytest.raises(qt.InputError, match="does not have 3 dimension"):
        qt.Problem([4, 4, 4], 1, 0, {"path": "a.vtu"})


def write_foam(case):
    """Two by two cells in one layer, in which u is 0.01 on the left and 0.02 on the right, times the time."""

    def write(name, kind, body):
        (case / name).parent.mkdir(parents=True, exist_ok=True)
        head = f"FoamFile\n{{\nversion 2.0;\nformat ascii;\nclass {kind};\nobject {name.rpartition('/')[2]};\n}}\n"
        (case / name).write_text(head + body + "\n")

    def listed(items):
        return f"{len(items)}\n(\n" + "\n".join(map(str, items)) + "\n)"

    def face(cell, axis, side):
        low, (a, b) = (
            np.add([cell % 2, cell // 2, 0], side * np.eye(3, dtype=int)[axis]),
            [(1, 2), (2, 0), (0, 1)][axis],
        )
        steps = np.eye(3, dtype=int)
        ring = [low, low + steps[a], low + steps[a] + steps[b], low + steps[b]][:: 2 * side - 1]
        return "4(" + " ".join(str(i + 3 * j + 9 * k) for i, j, k in ring) + ")"

    inner = [(0, 0, 1), (0, 1, 1), (1, 1, 1), (2, 0, 1)]
    sides = [(cell, axis, (cell % 2, cell // 2)[axis]) for cell in range(4) for axis in (0, 1)]
    faces = inner + sides + [(cell, 2, side) for cell in range(4) for side in (0, 1)]
    points = [f"({1.5 * i} {j} {10 * k})" for k in range(2) for j in range(3) for i in range(3)]
    patches = ["sides { type patch; nFaces 8; startFace 4; }", "flat { type empty; nFaces 8; startFace 12; }"]
    write("constant/polyMesh/points", "vectorField", listed(points))
    write("constant/polyMesh/faces", "faceList", listed([face(*one) for one in faces]))
    write("constant/polyMesh/owner", "labelList", listed([cell for cell, *_ in faces]))
    write("constant/polyMesh/neighbour", "labelList", listed([1, 2, 3, 3]))
    write("constant/polyMesh/boundary", "polyBoundaryMesh", listed(patches))
    write("system/controlDict", "dictionary", "deltaT 1;\nwriteControl timeStep;\nwriteInterval 1;")
    for time in (1, 3):
        cells = listed([f"({0.01 * time * (1 + cell % 2)} -0.005 0)" for cell in range(4)])
        rules = "boundaryField { sides { type zeroGradient; } flat { type empty; } }"
        body = f"dimensions [0 1 -1 0 0 0 0];\ninternalField nonuniform List<vector> {cells};\n{rules}"
        write(f"{time}/U", "volVectorField", body)


def test_a_case_of_openfoam_by_its_folder_or_by_one_field(tmp_path):
    write_foam(tmp_path / "pipe")
    (tmp_path / "pipe" / "pipe.foam").touch()
    expected = np.array([0.03 * (1 + X), -0.005 + 0 * X])
    for path, keys in (("pipe/3/U", {}), ("pipe", {"frame": -1}), ("pipe/pipe.foam", {"frame": 1})):
        velocity, solid = flow_of(path, **keys)
        assert not solid.any() and velocity == pytest.approx(expected, rel=1e-5)
    midway = qt.Problem(SHAPE, 1, 2, {"path": "pipe", "frame": "all"}).frozen(1)
    assert midway.velocity[0].given == pytest.approx(0.02 * (1 + X), rel=1e-5)
    with pytest.raises(qt.InputError, match="has 2 times"):
        flow_of("pipe")
    (tmp_path / "pipe" / "3" / "U").rename(tmp_path / "U")
    with pytest.raises(qt.InputError, match="without its mesh"):
        flow_of("U")


def test_other_files_in_the_folder_of_such_a_case_are_read_as_usual(tmp_path):
    write_foam(tmp_path)
    np.save("a.npy", [SHEAR, SHEAR])
    assert np.array_equal(qt.Problem(SHAPE, 1, 0, {"path": "a.npy"}).velocity[0].given, SHEAR)
    assert flow_of("1/U")[0][1] == pytest.approx(-0.005 + 0 * X, rel=1e-5)


def test_currents_that_enter_through_open_sides_are_told_which_face_works():
    np.save("a.npy", [0.2 * (0.5 - X), 0.2 * (0.5 - Y)])
    case = {"shape": SHAPE, "tau": 0.8, "steps": 5000, "velocity": {"path": "a.npy"}, "initial": HILL}
    with pytest.raises(qt.InputError, match=r"unstable.*\{ value = 0 \}"):
        qt.simulate(qt.Problem.from_dict(case | {"boundary": {"x": "open", "y": "open"}}))
    assert qt.simulate(qt.Problem.from_dict(case | {"boundary": {"x": {"value": 0}, "y": {"value": 0}}})).certified
