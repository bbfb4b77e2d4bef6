"""What a format states about its own axes and its missing values, in files that its own library writes."""

import warnings

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import xarray as xr
from PIL import Image
from vtkmodules import vtkCommonDataModel, vtkIONetCDF, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

import qlbm_tn as qt

# A square grid, on which no shape gives a transposition away.
SQUARE = (4, 4)
X, Y = np.meshgrid(np.arange(4.0), np.arange(4.0), indexing="ij")
PHI, HOLE = 1 + X + 10 * Y, (X == 1) & (Y == 2)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(action="error", category=qt.AccuracyWarning):
        yield


def entry(key, path, shape=SQUARE, **keys):
    return getattr(qt.Problem(shape, 1, 0, **{key: {"kind": "file", "path": path, **keys}}), key)[0].given


def flow(shape=SQUARE, **keys):
    return np.array([part.given for part in qt.Problem(shape, 1, 0, {"path": "a.nc", **keys}).velocity])


def save(variables, coordinates=None, **attributes):
    coordinates = {name: (name, *stated) for name, stated in (coordinates or {}).items()}
    xr.Dataset(variables, coordinates, attributes).to_netcdf("a.nc", engine="netcdf4")


def assert_only_the_hole_is_missing(path):
    with pytest.raises(qt.InputError):
        entry("initial", path)
    assert np.array_equal(entry("obstacle", path, solid="missing") > 0, HOLE)
    problem = qt.Problem(SQUARE, 1, 0, initial={"kind": "file", "path": path}, obstacle=HOLE)
    assert problem.initial[0].given == pytest.approx(PHI * ~HOLE)


@pytest.mark.parametrize(
    "names", ["yt_ocean xt_ocean", "rlat rlon", "south_north west_east", "eta_rho xi_rho", "YC XC", "nlat nlon"]
)
@pytest.mark.parametrize("resample", [False, True])
def test_the_axes_of_ocean_and_weather_models(names, resample):
    save({"phi": (names.split(), PHI.T)})
    assert np.array_equal(entry("initial", "a.nc", resample=resample), PHI)


@pytest.mark.parametrize(
    "stated",
    [{"units": "degrees_east"}, {"standard_name": "projection_x_coordinate"}, {"axis": "X"}, {"cartesian_axis": "X"}],
)
def test_an_axis_is_found_by_what_it_states(stated):
    save({"phi": (["a", "b"], PHI.T)}, {"b": (range(4), stated)})
    assert np.array_equal(entry("initial", "a.nc"), PHI)


@pytest.mark.parametrize(("attributes", "guess"), [({}, PHI.T), ({"Conventions": "CF-1.8"}, PHI)])
def test_axes_that_say_nothing_draw_a_warning_that_a_key_settles(attributes, guess):
    save({"phi": (["a", "b"], PHI.T)}, **attributes)
    with pytest.warns(qt.AccuracyWarning, match=r'axes = \["[ab]", "[ab]"\]'):
        assert np.array_equal(entry("initial", "a.nc"), guess)
    assert np.array_equal(entry("initial", "a.nc", axes=["b", "a"]), PHI)
    for axes, message in ((["b", "c"], 'no axis "c"'), (["b", "b"], "2 different")):
        with pytest.raises(qt.InputError, match=message):
            entry("initial", "a.nc", axes=axes)
    save({"phi": (["a", "b"], PHI[:, :3].T)}, **attributes)
    assert np.array_equal(entry("initial", "a.nc", (4, 3)), PHI[:, :3])


def test_two_names_for_one_axis_say_nothing():
    save({"phi": (["x1", "x2"], PHI)})
    with pytest.warns(qt.AccuracyWarning, match="which of its axes is x"):
        assert np.array_equal(entry("initial", "a.nc"), PHI)


@pytest.mark.parametrize(
    ("name", "stated"), [("valid_time", {}), ("time_counter", {}), ("when", {"units": "hours since 2020-01-01"})]
)
def test_a_time_is_a_frame_and_never_z(name, stated):
    save({"phi": ([name, "y", "x"], [PHI.T, 2 * PHI.T])}, {name: ([0, 6], stated)})
    assert np.array_equal(entry("initial", "a.nc", frame=1), 2 * PHI)
    with pytest.raises(qt.InputError, match="has 2 times"):
        entry("initial", "a.nc", (4, 4, 2))
    with pytest.raises(qt.InputError, match="the grid has 3"):
        entry("initial", "a.nc", (4, 4, 2), frame=0)


def test_select_picks_by_the_coordinate():
    values = np.multiply.outer([[1, 2, 3], [4, 5, 6]], PHI.T)
    save(
        {"phi": (["month", "level", "y", "x"], values)}, {"month": ([1, 7],), "level": (np.float32([0.1, 0.5, 0.85]),)}
    )
    assert np.array_equal(entry("initial", "a.nc", select={"month": 7, "level": 0.85}), 6 * PHI)
    for select, message in (
        ({"level": 0.1}, r"select = \{ month"),
        ({"month": 2}, "Its values are 1.0, 7.0"),
        ({"day": 2}, 'no axis "day"'),
    ):
        with pytest.raises(qt.InputError, match=message):
            entry("initial", "a.nc", select=select)
    np.save("a.npy", PHI)
    with pytest.raises(qt.InputError, match="leave out select"):
        entry("initial", "a.npy", select={"month": 7})


@pytest.mark.parametrize(("faces", "resample"), [(4, False), (4, True), (5, True)])
@pytest.mark.parametrize("origin", [0, 1000])
def test_staggered_components_each_have_their_own_places(faces, resample, origin):
    centres, sides = np.arange(4.0), np.arange(faces) - 0.5
    u, v = (sides + 10 * centres[:, None]) / 1e3, (centres - 10 * sides[:, None]) / 1e3
    places = {"xu": sides, "yt": centres, "xt": centres, "yv": sides}
    save({"u": (["yt", "xu"], u), "v": (["yv", "xt"], v)}, {name: (line + origin,) for name, line in places.items()})
    covered = np.s_[:, : faces - 1, : faces - 1]
    assert flow(resample=resample)[covered] == pytest.approx(np.array([X + 10 * Y, X - 10 * Y])[covered] / 1e3)


@pytest.mark.parametrize("stated", [{"positive": "down"}, {"units": "hPa"}])
@pytest.mark.parametrize(("name", "sign"), [("upward_sea_water_velocity", 1), ("downward_sea_water_velocity", -1)])
def test_z_points_up(stated, name, sign):
    axes, by_depth = ["deep", "y", "x"], np.multiply.outer([3, 2, 1], PHI.T) / 1e3
    variables = {"u": (axes, by_depth), "v": (axes, by_depth), "w": (axes, sign * by_depth, {"standard_name": name})}
    save(variables, {"deep": ([5, 15, 25], stated)})
    assert flow((4, 4, 3)) == pytest.approx(np.array([np.multiply.outer(PHI, [1, 2, 3]) / 1e3] * 3))


def test_degrees_draw_a_warning_unless_the_grid_has_their_shape_in_metres():
    def save_region(step):
        east, north = (step * np.arange(4), {"units": "degrees_east"}), 40 + step * (np.arange(4) - 1.5)
        save({"phi": (["lat", "lon"], PHI.T)}, {"lon": east, "lat": (north, {"units": "degrees_north"})})

    save_region(0.25)
    with pytest.warns(qt.AccuracyWarning, match="covers 85180.3 m by 111195 m.* 23% off"):
        entry("initial", "a.nc")
    assert entry("initial", "a.nc", (85, 111), resample=True)[[0, -1], [0, -1]].tolist() == [1, 34]
    save_region(10)
    with pytest.warns(qt.AccuracyWarning, match="taken as flat.* 25% off"):
        entry("initial", "a.nc", (85, 111), resample=True)


def test_an_axis_that_is_slowly_stretched_is_not_even():
    places = np.cumsum(np.linspace(1, 1.24, 256))
    save({"phi": (["x"], places)}, {"x": (places,)})
    with pytest.raises(qt.InputError, match="spaced unevenly"):
        entry("initial", "a.nc", [256])
    assert np.ptp(np.diff(entry("initial", "a.nc", [256], resample=True)[2:-2])) < 1e-9


@pytest.mark.parametrize(("kind", "form"), [("i2", "NETCDF3_CLASSIC"), ("i4", "NETCDF4"), ("u2", "NETCDF4")])
def test_packed_values_that_were_never_written_are_missing(kind, form):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        file.createDimension("x", 4), file.createDimension("y", 4)
        phi = file.createVariable("phi", kind, ("x", "y"))
        phi.scale_factor = 0.01
        for node in zip(*np.nonzero(~HOLE), strict=True):
            phi[node] = PHI[node]
    assert_only_the_hole_is_missing("a.nc")
    with xr.open_dataset("a.nc") as data:
        assert qt.Problem(SQUARE, 1, 0, initial=data.phi, obstacle=HOLE).initial[0].given == pytest.approx(PHI * ~HOLE)


def test_limits_of_unsigned_bytes():
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("x", 4), file.createDimension("y", 4)
        phi = file.createVariable("phi", "i1", ("x", "y"))
        phi[:] = np.where(HOLE, 255, 5 * PHI).astype("u1").view("i1")
        phi.setncatts({"_Unsigned": "true", "valid_range": np.int8([0, -6]), "scale_factor": 0.2})
    assert_only_the_hole_is_missing("a.nc")


@pytest.mark.parametrize(("kind", "marker"), [("i2", -9999), ("f4", -3.4e38), ("f8", -9999), ("u1", 255)])
def test_no_data_in_a_geotiff(kind, marker):
    values = np.where(HOLE, marker, PHI).astype(kind).T[::-1]
    tifffile.imwrite("a.tif", values, photometric="minisblack", extratags=[(42113, "s", 0, str(marker))])
    assert_only_the_hole_is_missing("a.tif")


@pytest.mark.parametrize(("name", "flags"), [("vtkValidPointMask", ~HOLE), ("vtkGhostType", 2 * HOLE)])
def test_holes_in_a_vtk_image(name, flags):
    image, writer = vtkCommonDataModel.vtkImageData(), vtkIOXML.vtkXMLImageDataWriter()
    image.SetDimensions(4, 4, 1)
    for label, values in (("phi", PHI * ~HOLE), (name, flags.astype("u1"))):
        array = numpy_to_vtk(values.T.ravel(), deep=True)
        array.SetName(label)
        image.GetPointData().AddArray(array)
    writer.SetFileName("a.vti"), writer.SetInputData(image), writer.Write()
    assert_only_the_hole_is_missing("a.vti")


@pytest.mark.parametrize("kind", ["u2", "i2", "i4", "f4"])
@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits"])
def test_a_big_endian_tiff(kind, compression):
    tifffile.imwrite("a.tif", PHI.astype(kind).T[::-1], byteorder=">", compression=compression)
    assert np.array_equal(entry("initial", "a.tif"), PHI)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_both_libraries_turn_a_tiff_alike(orientation):
    found, shape = [], (3, 4) if orientation <= 4 else (4, 3)
    for kind in ("u1", "f8"):
        tifffile.imwrite("a.tif", PHI[:, :3].astype(kind), extratags=[(274, "H", 1, orientation)])
        found.append(entry("initial", "a.tif", shape))
    assert np.array_equal(*found)


@pytest.mark.parametrize("kind", ["u1", "u2", "u4", "i2", "f4"])
@pytest.mark.parametrize("byteorder", "<>")
def test_a_mask_in_which_white_is_zero(kind, byteorder):
    tifffile.imwrite("a.tif", (200 * HOLE).astype(kind).T[::-1], photometric="miniswhite", byteorder=byteorder)
    assert np.array_equal(entry("obstacle", "a.tif") > 0, HOLE)


def test_a_mask_of_two_values_keeps_the_one_that_is_called_no_data():
    Image.fromarray((255 * ~HOLE).astype("u1").T[::-1]).save("a.tif", tiffinfo={42113: "0"})
    assert np.array_equal(entry("obstacle", "a.tif") > 0, HOLE)


def test_a_vtkhdf_image():
    values = np.arange(27.0).reshape(3, 3, 3)
    with h5py.File("a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=[1, 0], WholeExtent=[0, 2] * 3, Origin=[0.0] * 3, Spacing=[1.0] * 3)
        root.attrs.update(Direction=np.eye(3).ravel(), Type=np.bytes_("ImageData"))
        root["PointData/phi"] = values.T
    for keys in ({}, {"dataset": "VTKHDF/PointData/phi"}):
        assert np.array_equal(entry("initial", "a.vtkhdf", (3, 3, 3), **keys), values)


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#VALUE!", "#NAME?", "#NV", "#¡VALOR!"])
@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize(("row", "width"), [(0, 4), (2, 4), (3, 4), (0, 1), (2, 1)])
def test_an_error_cell_is_no_comment(tmp_path, error, delimiter, row, width):
    rows = PHI[:, :width].astype(str).tolist()
    rows[row][0] = error
    (tmp_path / "a.csv").write_text("\n".join(map(delimiter.join, rows)), encoding="utf-8")
    for resample in (False, True):
        with pytest.raises(qt.InputError, match=f"(?i)line {row + 1}.* column 1 holds '#"):
            entry("initial", "a.csv", SQUARE[: 1 + (width > 1)], resample=resample)


def test_a_soft_link_and_a_sparse_matrix():
    with h5py.File("a.h5", "w") as file:
        file["runs/3"], file["runs/2"], file["latest"] = PHI, 2 * PHI, h5py.SoftLink("/runs/3")
    scipy.io.savemat("a.mat", {"phi": scipy.sparse.csc_array(PHI * HOLE)})
    assert np.array_equal(entry("initial", "a.h5", dataset="latest"), PHI)
    assert np.array_equal(entry("initial", "a.mat"), PHI * HOLE)


@pytest.mark.parametrize("shape", [(8, 4), (8, 4, 2)])
def test_our_netcdf_is_a_time_series_in_vtk(shape):
    result = qt.simulate(qt.Problem(shape, 1, 4, initial="x + 10*y"), method="dense", snapshots=[0, 2])
    result.export("a.nc")
    reader = vtkIONetCDF.vtkNetCDFCFReader()
    reader.SetFileName("a.nc"), reader.UpdateMetaData(), reader.UpdateInformation()
    assert reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) == (0, 2, 4)
    reader.UpdateTimeStep(2)
    grid = reader.GetOutputDataObject(0)
    assert grid.GetDimensions() == (*shape, 1)[:3]
    assert np.array_equal(
        vtk_to_numpy(grid.GetPointData().GetArray("phi")), result.snapshots[2].phi.to_numpy().T.ravel()
    )
    assert np.array_equal(entry("initial", "a.nc", shape), result.phi.to_numpy())
    assert result.to_xarray().phi.dims == ("time", *"xyz"[: len(shape)])


def test_cells_that_are_not_square_draw_a_warning():
    save({"phi": (["y", "x"], PHI.T)}, {"x": (22.7 * X[:, 0], {"units": "km"}), "y": (27.8 * Y[0], {"units": "km"})})
    with pytest.warns(qt.AccuracyWarning, match=r"covers 90\.8 km by 111\.2 km.* 18% off"):
        entry("initial", "a.nc")
    assert entry("initial", "a.nc", (91, 111), resample=True)[[0, -1], [0, -1]].tolist() == [1, 34]
