import json
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray
from click.testing import CliRunner
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import qlbm_tn as qt
from qlbm_tn.cli.main import command


def read_image(path):
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(path))
    reader.Update()
    image = reader.GetOutput()
    points = image.GetPointData()
    arrays = (points.GetArray(k) for k in range(points.GetNumberOfArrays()))
    return image, {a.GetName(): vtk_to_numpy(a).reshape(image.GetDimensions(), order="F").squeeze() for a in arrays}


@pytest.mark.parametrize("shape", [[9], [512, 256], [6, 5, 3]], ids=str)
def test_vtk_reads_the_series_back(tmp_path, shape):
    problem = qt.Problem(shape, 0.8, 10, [0.1] * len(shape), "x + " + "xyz"[len(shape) - 1] + "^2")
    result = qt.simulate(problem, snapshots=[0, 4])
    result.export(tmp_path / "a & <b>.pvd", populations=True)
    entries = ElementTree.parse(tmp_path / "a & <b>.pvd").iter("DataSet")
    for entry, snapshot in zip(entries, [*result.snapshots.values(), result], strict=True):
        _, fields = read_image(tmp_path / entry.get("file"))
        assert float(entry.get("timestep")) == snapshot.step
        assert np.array_equal(fields["phi"], snapshot.phi.to_numpy())
        assert np.array_equal(fields["f2"], snapshot.population(2).to_numpy())


def test_the_commands_work_on_a_saved_huge_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = qt.simulate(qt.Problem([2**30, 2**30], 0.8, 0, initial="x + 2*y"), 1e-10)
    result.save("run.h5")

    def call(line, status=0):
        done = CliRunner().invoke(command, line.split(), catch_exceptions=False)
        assert done.exit_code == status, done.output
        return done.output

    assert json.loads(call("info run.h5 --json"))["mass"] == result.mass
    assert "Peclet" in call("info run.h5")
    call("plot run.h5")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert "coarsen it" in call("export run.h5", 2)
    assert "START:STOP" in call("export run.h5 --window 5", 2)
    assert "overwrite" in call("export run.h5 --out run.h5", 2)
    call("export run.h5 --out part.vti --window 2^29:,:2^28 --coarsen 2^26,2^27")
    image, fields = read_image("part.vti")
    x, y = (image.GetOrigin()[k] + image.GetSpacing()[k] * np.arange(n) for k, n in enumerate((8, 2)))
    assert x[0] == 2**29 + (2**26 - 1) / 2
    assert np.allclose(fields["phi"], x[:, None] + 2 * y)
    call("export run.h5 --out part.npy --window 2^29:536870915,7:9")
    assert np.array_equal(np.load("part.npy"), result.phi[2**29 : 2**29 + 3, 7:9])
    call("export run.h5 --out part.nc --coarsen 2^28")
    with xarray.open_dataset("part.nc", engine="scipy") as data:
        assert np.allclose(data.phi[0].transpose("x", "y"), data.x + 2 * data.y)


def test_a_3d_result_is_drawn_as_its_mean_along_z():
    result = qt.simulate(qt.Problem([6, 5, 3], 0.8, 0, initial="x + 10*y + z^2"))
    assert np.allclose(result.plot().axes[0].images[0].get_array().T, result.phi.to_numpy().mean(axis=2))
