"""Files as the real libraries write them. No grid is square, and no field symmetric."""

import sys
import warnings

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.io
import tifffile
import xarray as xr
from PIL import Image
from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk

import qlbm_tn as qt

SHAPE = (5, 3)
X, Y = np.meshgrid(np.arange(5.0), np.arange(3.0), indexing="ij")
PHI = 0.25 + X**2 / 4 + 1.5 * Y
U = np.stack([PHI / 100, -PHI[::-1] / 200])
MASK = (X + 2 * Y < 3) & (X > 0)
NODES = pd.DataFrame({"x": X.ravel(), "y": Y.ravel(), "u": U[0].ravel(), "v": U[1].ravel()})


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=qt.AccuracyWarning):
        yield


def field(path, shape=SHAPE, **keys):
    return qt.Problem(shape, 1, 0, initial={"kind": "file", "path": path, **keys}).initial[0].given


def solid(path, shape=SHAPE, **keys):
    return qt.Problem(shape, 1, 0, obstacle={"kind": "file", "path": path, **keys}).obstacle[0].given > 0


def flow(given, shape=SHAPE, **case):
    return np.array([part.given for part in qt.Problem(shape, 1, 0, given, **case).velocity])


def picture(values):
    return np.ascontiguousarray(np.moveaxis(values.T, -2, 0)[::-1].swapaxes(0, -2))


@pytest.mark.parametrize(
    ("low", "high", "dtype"), [(0, 1, "u1"), (0, 255, "u2"), (0, 255, "u1"), (200, 220, "u1"), (1, 2, "u2")]
)
@pytest.mark.parametrize("name", ["mask.png", "mask.tif"])
def test_two_values_are_the_two_phases(name, low, high, dtype):
    Image.fromarray(picture(np.where(MASK, low, high).astype(dtype))).save(name)
    assert np.array_equal(solid(name), MASK)
    assert np.array_equal(solid(name, solid="bright"), ~MASK)
    assert np.array_equal(solid(name, solid=[high]), ~MASK)


@pytest.mark.parametrize("labels", [(0, 85, 170), (0, 1, 2)])
def test_a_few_labels_are_listed_unless_solid_picks_some(labels):
    scan = np.array(labels, np.uint8)[(X + Y * Y).astype(int) % 3]
    Image.fromarray(picture(scan)).save("scan.png")
    np.save("scan.npy", scan)
    for name in ("scan.png", "scan.npy"):
        with pytest.warns(qt.AccuracyWarning, match=f"labels {', '.join(map(str, labels))}.*solid = "):
            assert 0 < solid(name).sum() < 15
        assert np.array_equal(solid(name, solid=[labels[0], labels[2]]), scan != labels[1])
        with pytest.raises(qt.InputError, match=r"none of solid = \[7"):
            solid(name, solid=7)


def test_a_drawing_with_soft_edges_is_cut_at_mid_grey():
    grey = np.clip(40 * (np.hypot(*np.ogrid[-14:26, -12:18]) - 6), 0, 255).astype(np.uint8)
    Image.fromarray(picture(grey)).save("disc.png")
    assert np.array_equal(solid("disc.png", (40, 30)), grey < 128)
    Image.fromarray(picture(grey.astype(np.uint16) * 16)).save("twelve bits.png")
    with pytest.raises(qt.InputError, match=r'solid everywhere.*solid = "dark"'):
        solid("twelve bits.png", (40, 30))


@pytest.mark.parametrize(("dtype", "depth"), [("u1", 6), ("u2", 2), ("f4", 6), ("f8", 6), ("u1", 4), ("i1", 6)])
def test_the_pages_of_a_tiff_are_a_third_axis(dtype, depth):
    values = (4 * PHI[..., None] + 7 * np.arange(depth)).astype(dtype)
    tifffile.imwrite("stack.tif", picture(values), photometric="minisblack")
    assert np.array_equal(field("stack.tif", (5, 3, depth)), values)
    assert np.array_equal(field("stack.tif", frame=-1), values[..., -1])
    with pytest.raises(qt.InputError, match=f"{depth} pages.*frame = 0"):
        field("stack.tif")


def test_a_grey_image_gives_its_values_and_a_black_and_white_one_its_ink():
    Image.fromarray(picture((20 * PHI).astype(np.uint8))).save("grey.png")
    tifffile.imwrite("float.tif", picture(PHI))
    tifffile.imwrite("ones.tif", picture(MASK.astype(np.float32)))
    Image.fromarray(picture(np.where(MASK, 0, 255).astype(np.uint8))).save("no ending", "PNG")
    assert np.array_equal(field("grey.png"), 20 * PHI) and np.array_equal(field("float.tif"), PHI)
    assert np.array_equal(field("ones.tif"), MASK) and np.array_equal(field("no ending"), MASK)


def write_netcdf(name, format="NETCDF4", times=0, gap=False):
    with netCDF4.Dataset(name, "w", format=format) as file:
        for axis, places in {"time": range(times), "lat": [7.5, 7.0, 6.5], "lon": range(5)}.items():
            if len(places):
                file.createDimension(axis, len(places))
                file.createVariable(axis, "f8", (axis,))[:] = list(places)
        values = file.createVariable("c", "i2", ("time", "lat", "lon")[not times :], fill_value=-9999)
        values.scale_factor, values.add_offset = 0.01, 2.0
        data = np.ma.masked_array(picture(PHI), picture(MASK) & gap)
        values[:] = np.ma.stack([data + k for k in range(times)]) if times else data


@pytest.mark.parametrize("format", ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"])
def test_netcdf_follows_the_cf_conventions(format):
    write_netcdf("c.nc", format)
    assert np.allclose(field("c.nc"), PHI)
    write_netcdf("times.nc", format, times=4)
    assert np.allclose(field("times.nc", frame=2), PHI + 2)
    with pytest.raises(qt.InputError, match=r"4 times.*frame"):
        field("times.nc")
    write_netcdf("gap.nc", format, gap=True)
    with pytest.raises(qt.InputError, match=r"NaN or infinite at node \[1, 0\]"):
        field("gap.nc")
    problem = qt.Problem(SHAPE, 1, 0, initial={"kind": "file", "path": "gap.nc"}, obstacle=MASK)
    assert np.allclose(problem.initial[0].given, PHI * ~MASK)


def test_named_axes_turn_a_square_grid_too():
    square = PHI[:3]
    xr.DataArray(square.T, dims=("y", "x"), name="c").to_netcdf("c.nc")
    with h5py.File("c.h5", "w") as file:
        file["run/c"] = square.T
        file["run/c"].dims[0].label, file["run/c"].dims[1].label = "y", "x"
    assert np.array_equal(field("c.nc", (3, 3)), square) and np.array_equal(field("c.h5", (3, 3)), square)


def test_without_xarray_netcdf_is_only_read_where_it_is_plain(monkeypatch):
    xr.DataArray(PHI, dims=("x", "y"), name="c").to_netcdf("plain.nc")
    write_netcdf("packed.nc")
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert np.array_equal(field("plain.nc"), PHI)
    with pytest.raises(qt.Error, match=r"needs xarray.*\[files\]"):
        field("packed.nc")


@pytest.mark.parametrize("kind", ["ascii", "binary", "xml"])
@pytest.mark.parametrize("on_cells", [False, True])
def test_vtk(kind, on_cells, tmp_path):
    image = vtkCommonDataModel.vtkImageData()
    image.SetDimensions(5 + on_cells, 3 + on_cells, 1)
    for name, values in {"c": PHI.T.ravel(), "velocity": np.r_[U, 0 * U[:1]].T.reshape(-1, 3)}.items():
        (array := numpy_to_vtk(values, deep=True)).SetName(name)
        (image.GetCellData() if on_cells else image.GetPointData()).AddArray(array)
    writer = vtkIOXML.vtkXMLImageDataWriter() if kind == "xml" else vtkIOLegacy.vtkStructuredPointsWriter()
    if kind == "binary":
        writer.SetFileTypeToBinary()
    writer.SetFileName("data")
    writer.SetInputData(image)
    writer.Write()
    assert np.allclose(field("data", dataset="c"), PHI) and np.allclose(flow({"path": "data"}), U)
    with pytest.raises(qt.InputError, match=r"c, velocity.*dataset"):
        field("data")
    with pytest.raises(qt.InputError, match="expected shape"):
        field("data", (3, 5), dataset="c")
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes()[:-200])
    with pytest.raises(qt.InputError, match="cut off"):
        flow({"path": "data"})


@pytest.mark.parametrize("name", ["run.vti", "run.nc", "run.npy"])
@pytest.mark.parametrize("shape", [(7,), (5, 3), (4, 2, 3)])
def test_our_own_exports_come_back(name, shape):
    case = {"length": 2.0, "time": 1, "diffusivity": 0.01, "steps": 3}
    result = qt.simulate(qt.Problem(shape, **case, initial=np.random.default_rng(0).random(shape)), snapshots=[0])
    result.export(name, populations=name != "run.npy")
    assert np.array_equal(field(name, shape), result.phi.to_numpy())


def test_matlab():
    scipy.io.savemat("a.mat", {"phi": PHI, "title": "text"}, do_compression=True)
    scipy.io.savemat("b.mat", {"u": U[0], "v": U[1], "line": PHI[:, 0], "wave": 1j * PHI})
    with h5py.File("c.mat", "w", userblock_size=512) as file:
        file["phi"] = PHI.T
    with open("c.mat", "r+b") as file:  # noqa: PTH123
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64")
    assert np.array_equal(field("a.mat"), PHI) and np.array_equal(field("c.mat"), PHI)
    assert np.array_equal(flow({"path": "b.mat"}), U) and np.array_equal(field("b.mat", [5], dataset="line"), PHI[:, 0])
    with pytest.raises(qt.InputError, match="complex"):
        field("b.mat", dataset="wave")


FRAMES = {
    "plain": pd.DataFrame(PHI),
    "names": pd.DataFrame(PHI, index=list("abcde"), columns=list("pqr")),
    "places": pd.DataFrame(PHI, index=pd.Index(X[:, 0] / 2, name="x"), columns=Y[0] / 2),
    "pivot": NODES.assign(c=PHI.ravel()).pivot(index="y", columns="x", values="c")[::-1],
    "nodes": NODES.assign(c=PHI.ravel())[["c", "y", "x"]].sample(frac=1, random_state=0),
    "two levels": NODES.assign(c=PHI.ravel()).set_index(["y", "x"])[["c"]],
}


@pytest.mark.parametrize("frame", FRAMES)
def test_the_tables_of_pandas(frame):
    FRAMES[frame].to_excel("t.xlsx", merge_cells=False)
    assert np.array_equal(field("t.xlsx"), PHI)
    assert np.array_equal(qt.Problem(SHAPE, 1, 0, initial=FRAMES[frame]).initial[0].given, PHI)
    for options in ({}, {"sep": ";", "decimal": ","}, {"sep": "\t"}):
        FRAMES[frame].to_csv("t.csv", **options)
        assert np.array_equal(field("t.csv"), PHI)


@pytest.mark.parametrize("options", [{"index": False}, {"header": False}, {"sep": " "}])
def test_counts_along_one_side_are_labels_where_the_shape_says_so(options):
    pd.DataFrame(PHI).to_csv("t.csv", **options)
    assert np.array_equal(field("t.csv"), PHI)


def test_an_index_is_never_taken_for_a_column_of_the_field():
    pd.DataFrame(PHI[:, :2]).to_csv("t.csv")
    with pytest.raises(qt.InputError, match="5 rows of 2 numbers"):
        field("t.csv")


def test_a_workbook_with_several_sheets_and_a_margin():
    with pd.ExcelWriter("t.xlsx") as book:
        pd.DataFrame(["notes"]).to_excel(book, sheet_name="About")
        pd.DataFrame(PHI).to_excel(book, sheet_name="Field", startrow=2, startcol=1, header=False, index=False)
    assert np.array_equal(field("t.xlsx", dataset="field"), PHI)
    with pytest.raises(qt.InputError, match=r"About, Field.*dataset"):
        field("t.xlsx")


def test_a_velocity_with_a_row_for_each_node():
    NODES.rename(columns={"x": "X [m]", "u": "u (m/s)"}).assign(p=1).to_csv("named.csv", index=False)
    np.savetxt("bare.txt", NODES)
    np.savetxt("comment.txt", NODES[["y", "x", "v", "u"]], header="y x v u")
    np.savetxt("turned.txt", NODES[["v", "y", "x", "u"]])
    NODES.set_axis(list("abcd"), axis=1).to_csv("letters.csv", index=False)
    for entry in (
        {"path": "named.csv"},
        {"path": "named.csv", "columns": ["u", "v"]},
        {"path": "bare.txt"},
        {"path": "comment.txt"},
        {"path": "turned.txt", "columns": ["v", "y", "x", "u"]},
        {"path": "turned.txt", "columns": [2, 1, 3, 0]},
        {"path": "letters.csv", "columns": ["a", "b", "c", "d"]},
        [{"path": "named.csv"}, {"path": "named.csv", "columns": "v"}],
        NODES,
        NODES.set_index(["y", "x"]).to_xarray(),
        xr.DataArray(U.T, dims=("y", "x", "component")),
    ):
        assert np.allclose(flow(entry), U), entry
    with pytest.raises(qt.InputError, match=r"a row for each node.*columns = "):
        flow({"path": "letters.csv"})
    with pytest.raises(qt.InputError, match=r"u \(m/s\), v, p.*columns = "):
        field("named.csv")
    pd.concat([NODES, NODES]).to_csv("twice.csv")
    with pytest.raises(qt.InputError, match="2 rows for the point"):
        flow({"path": "twice.csv"})


def test_a_velocity_may_have_its_component_last_and_gaps_inside_solids():
    holed = np.where(MASK, np.nan, U)
    np.save("u.npy", np.moveaxis(holed, 0, -1))
    NODES[~MASK.ravel()].to_csv("rows.csv")
    for axis in range(2):
        pd.DataFrame(holed[axis]).to_csv(f"{axis}.csv")
    for entry in ({"path": "u.npy"}, {"path": "rows.csv"}, [{"path": "0.csv"}, {"path": "1.csv"}], np.load("u.npy")):
        assert np.allclose(flow(entry, obstacle=MASK), U * ~MASK)
        with pytest.raises(qt.InputError, match=r"NaN or infinite at node \[1, 0\]"):
            flow(entry, obstacle=MASK & (X > 1))
    box = {"kind": "box", "lo": [2, 0], "hi": [6, 2]}
    physical = qt.Problem(SHAPE, None, 1, {"path": "u.npy"}, length=10, time=2, diffusivity=0.2, obstacle=box)
    assert np.allclose(physical.velocity[1].given, U[1] * ~MASK)


def test_a_coarser_grid_is_resampled_on_request():
    np.save("coarse.npy", np.stack([X / 100, Y / 100], -1))
    with pytest.raises(qt.InputError, match="resample = true"):
        flow({"path": "coarse.npy"}, (10, 9))
    u, v = flow({"path": "coarse.npy", "resample": True}, (10, 9))
    assert np.allclose(100 * u[:, 4], np.clip(np.arange(10) / 2 - 0.25, 0, 4))
    assert np.allclose(100 * v[3], np.clip((np.arange(9) - 1) / 3, 0, 2))
    Image.fromarray(picture(~MASK)).save("mask.png")
    assert np.array_equal(solid("mask.png", (10, 9), resample=True), MASK.repeat(2, 0).repeat(3, 1))


def test_coordinates_that_span_the_box_are_obeyed():
    x, y = np.array([0, 0.1, 0.5, 2]), np.array([0, 0.4, 1])
    xr.DataArray(x + 3 * y[:, None], {"y": y, "x": x}, name="c").to_netcdf("c.nc")
    with pytest.raises(qt.InputError, match=r"unevenly on x.*resample"):
        field("c.nc", (4, 3))
    entry = {"kind": "file", "path": "c.nc", "resample": True}
    problem = qt.Problem([8, 4], length=2, time=1, diffusivity=0.1, initial=entry)
    assert np.allclose(problem.initial[0].given, np.add.outer(np.arange(8) + 0.5, 3 * np.arange(4) + 1.5) / 4)


def test_a_data_array_is_a_field_in_any_role():
    array = xr.DataArray(picture(PHI), {"y": [2, 1, 0], "x": range(5)})
    problem = qt.Problem(
        SHAPE, None, 2, [array / 100, 0], array, diffusivity=array / 50, source=[array], obstacle=array < 1
    )
    plain = qt.Problem(SHAPE, None, 2, [PHI / 100, 0], PHI, diffusivity=PHI / 50, source=PHI, obstacle=PHI < 1)
    with warnings.catch_warnings(action="ignore"):
        assert qt.simulate(problem, method="dense").distance(qt.simulate(plain, method="dense")) == 0


def test_sizes_are_checked_before_any_data_is_read(tmp_path):
    with netCDF4.Dataset("huge.nc", "w") as file:
        file.createVariable("c", "f8", [file.createDimension(axis, 2**20) for axis in "yx"], chunksizes=(8, 8))
    header = "# vtk DataFile Version 3.0\nhuge\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 900000 900000 1\n"
    (tmp_path / "huge.vtk").write_text(header + "ORIGIN 0 0 0\nSPACING 1 1 1\nPOINT_DATA 810000000000\n")
    for name in ("huge.nc", "huge.vtk"):
        with pytest.raises(qt.InputError, match="expected shape"):
            field(name)
        with pytest.raises(qt.InputError, match="GiB"):
            field(name, resample=True)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solid": "grey"}, "dark"),
        ({"solid": [1, "a"]}, "a list of labels"),
        ({"resample": "perhaps"}, "true or false"),
        ({"frame": 1}, "leave out frame"),
        ({"columns": ["x", "phi"]}, "it has 3 columns, and it has no header"),
    ],
)
def test_a_bad_key_is_named(keys, message):
    np.savetxt("t.txt", PHI)
    with pytest.raises(qt.InputError, match=message):
        field("t.txt", **keys)


@pytest.mark.parametrize("name", [None, "phi"])
def test_a_series_of_whole_numbers_is_not_read_as_decimals(name):
    pd.Series([5, 25, 7], name=name).to_csv("t.csv")
    assert field("t.csv", [3]).tolist() == [5, 25, 7]


def test_only_the_columns_that_are_used_must_be_numbers(tmp_path):
    lines = NODES.assign(remark="fine").to_csv(index=False).splitlines()
    (tmp_path / "u.csv").write_text("\n".join([lines[0], "m,m,m/s,m/s,", *lines[1:]]))
    assert np.allclose(flow({"path": "u.csv"}), U) and np.allclose(flow(NODES.assign(remark="fine")), U)
    (tmp_path / "u.csv").write_text("\n".join([lines[0], "0,0,?,0,", *lines[2:]]))
    with pytest.raises(qt.InputError, match="line 2, column 3 holds"):
        flow({"path": "u.csv"})


def test_resampling_does_not_hide_a_damaged_first_row(tmp_path):
    (tmp_path / "t.csv").write_text("0.5,O.25\n2.5,7\n9,1\n")
    with pytest.raises(qt.InputError, match="line 1, column 2"):
        field("t.csv", resample=True)


def test_the_sign_of_the_amplitude_picks_the_solid_side_of_a_signed_distance():
    np.save("distance.npy", PHI - 2.1)
    assert np.array_equal(solid("distance.npy"), PHI > 2.1)
    assert np.array_equal(solid("distance.npy", amplitude=-1), PHI < 2.1)
