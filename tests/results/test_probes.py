import csv

import numpy as np
import pytest

import qlbm_tn as qt

COLUMN = qt.Problem([40], 0.8, velocity=[1], diffusivity=0.05, length=2, time=1, boundary={"x": [{"value": 1}, "open"]})


def test_probes_interpolate_in_the_cases_own_units_and_are_saved_plotted_and_exported(tmp_path):
    result = qt.simulate(COLUMN, probes=[0.525, [0.55], 2])
    phi = result.phi.to_numpy()
    assert result.probes.phi[-1] == pytest.approx([phi[10], (phi[10] + phi[11]) / 2, phi[-1]])
    assert result.probes.time[-1] == pytest.approx(1)
    result.save(tmp_path / "run.h5")
    loaded = qt.load(tmp_path / "run.h5")
    loaded.export(tmp_path / "curves.csv")
    rows = list(csv.DictReader((tmp_path / "curves.csv").read_text().splitlines()))
    assert [float(row["phi_1"]) for row in rows] == result.probes.phi[:, 1].tolist()
    assert [float(row["flux_x_high"]) for row in rows] == result.probes.flux("x", 1).tolist()
    assert [float(row["flux_x_low_bound"]) for row in rows] == result.probes.flux_bound("x", 0).tolist()
    assert [axes.get_title("right") for axes in loaded.plot().axes[1:3]] == [
        "\N{GREEK SMALL LETTER PHI} at the probes",
        "leaves in a unit of time",
    ]


@pytest.mark.parametrize("method", ["march", "leap", "dense"])
def test_the_last_flux_needs_no_probes(method, tmp_path):
    result, exact = qt.simulate(COLUMN, method=method), qt.simulate(COLUMN, method="dense", probes=[1])
    result.save(tmp_path / "run.h5")
    assert result.probes is None
    assert abs(qt.load(tmp_path / "run.h5").flux("X", 0) - exact.flux("x", 0)) <= result.flux_bound("x", 0) < 1e-3
    with pytest.raises(qt.InputError, match='the run had no "probes"'):
        result.export(tmp_path / "curves.csv")


@pytest.mark.parametrize("method", ["leap", "dilated"])
def test_a_periodic_run_has_probes_and_no_fluxes(method):
    problem = qt.Problem([64], 0.8, 6, [0.1], "sin(2*pi*x/Nx)")
    result, exact = (qt.simulate(problem, method=name, probes=[63.25]) for name in (method, "dense"))
    assert np.all(
        abs(result.probes.phi - exact.probes.phi)[:, 0] <= result.probes.error_bound + exact.probes.error_bound
    )
    with pytest.raises(qt.InputError, match="the axis x is periodic"):
        result.flux("x", 0)


def test_the_extremes_of_a_huge_field_are_found():
    n, hill = 2**30, {"kind": "gaussian", "sigma": 2**25}
    initial = [hill | {"center": [n // 3, n // 5]}, hill | {"center": [n - 1, n // 2], "amplitude": -0.5}]
    phi = qt.simulate(qt.Problem([n, n], 0.8, 0, initial=initial), 1e-9).phi
    assert (phi.max(), phi.min()) == pytest.approx((1, -0.5), abs=1e-6)
    spike = qt.simulate(
        qt.Problem([n, n], 0.8, 0, initial={"kind": "point", "center": [12345, 67], "amplitude": 3})
    ).phi
    assert spike.max() == pytest.approx(3)
