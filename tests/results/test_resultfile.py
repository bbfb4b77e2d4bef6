import errno
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import qlbm_tn as qt
from cases import vortex_case

FIXTURES = Path(__file__).parents[1] / "fixtures"
CASE = vortex_case((16, 8), steps=6)


@pytest.fixture
def saved(tmp_path):
    qt.simulate(CASE.problem).save(tmp_path / "run.h5")
    return tmp_path / "run.h5"


@pytest.mark.parametrize("method", ["march", "dense", "leap"])
def test_a_result_comes_back_whole(tmp_path, method):
    result = qt.simulate(CASE.problem, 1e-7, method, max_bond=99, snapshots=[0, 4])
    result.save(tmp_path / "run.h5")
    loaded = qt.load(tmp_path / "run.h5")
    assert loaded.summary() == result.summary()
    assert (loaded.problem.to_dict(), loaded.settings) == (result.problem.to_dict(), result.settings)
    assert loaded.version == qt.__version__
    np.testing.assert_equal(vars(loaded.history), vars(result.history))
    np.testing.assert_array_equal(loaded.snapshots[4].phi.to_numpy(), result.snapshots[4].phi.to_numpy())
    np.testing.assert_allclose(loaded.psi().to_numpy(), result.psi().to_numpy(), atol=1e-13)
    assert qt.simulate(loaded.problem, 1e-7, method).distance(result) < 1e-13
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_arrays_are_stored_and_functions_are_only_named(tmp_path):
    def breeze(x, y):
        return 0.1 * np.sin(np.pi * y / 4)

    result = qt.simulate(CASE.problem.replace(initial=CASE.phi, velocity=[breeze, 0]))
    result.save(tmp_path / "run.h5")
    loaded = qt.load(tmp_path / "run.h5")
    np.testing.assert_array_equal(loaded.problem.to_dict()["initial"][0], CASE.phi)
    np.testing.assert_allclose(loaded.psi().to_numpy(), result.psi().to_numpy(), atol=1e-13)
    with pytest.raises(qt.InputError, match="'breeze' is not stored"):
        qt.simulate(loaded.problem)
    assert qt.simulate(loaded.problem.replace(velocity=[breeze, 0])).distance(result) < 1e-13


@pytest.mark.parametrize(
    "name", [f"format-{version}-{method}.h5" for version in (1, 2, 3) for method in ("march", "dense", "leap")]
)
def test_files_of_every_released_format_open(name):
    loaded = qt.load(FIXTURES / name)
    for step, snapshot in ((6, loaded), (3, loaded.snapshots[3])):
        error = np.linalg.norm(snapshot.phi.to_numpy() - CASE.populations(step).sum(axis=0))
        assert error / loaded.reference_norm <= snapshot.error_bound <= 1e-6
    assert loaded.problem.to_dict()["velocity"] == CASE.problem.to_dict()["velocity"]
    assert loaded.psi().norm() == pytest.approx(qt.simulate(CASE.problem).psi().norm(), rel=1e-5)
    assert {0, 3, 6} <= set(loaded.history.step)


@pytest.mark.parametrize("version", [3, 4])
def test_the_fluxes_of_a_stored_plate_are_read_in_parts(version):
    loaded = qt.load(FIXTURES / f"format-{version}-plate.h5")
    for part in loaded.flux_profile("y+", 4):
        assert abs(part.value - 0.5) <= part.bound < 1e-4
    assert [round(one.value, 6) for one in loaded.quantities.values()] == [2] * (version - 3)


@pytest.mark.parametrize("kept", [0, 5, 100, 0.5, 0.999])
def test_a_cut_off_file_is_named_as_such(saved, kept):
    data = saved.read_bytes()
    saved.write_bytes(data[: kept if isinstance(kept, int) else int(kept * len(data))])
    with pytest.raises(qt.InputError, match="cut off"):
        qt.load(saved)


def test_a_flipped_byte_is_refused_or_harmless(saved):
    data, expected, refused = saved.read_bytes(), qt.load(saved).summary(), 0
    for place in range(8, len(data), 97):
        saved.write_bytes(data[:place] + bytes([data[place] ^ 0x10]) + data[place + 1 :])
        try:
            assert qt.load(saved).summary() == expected
        except qt.InputError:
            refused += 1
    assert refused > 50


def test_foreign_and_newer_files_are_refused(saved, tmp_path):
    (tmp_path / "text.h5").write_text("shape = [8]")
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs["format"] = [1, 2]
    with h5py.File(saved, "a") as file:
        file.attrs["format_version"] = 99
    for name, message in (
        ("text", "not an HDF5"),
        ("other", "another program"),
        ("run", "Upgrade"),
        ("none", "No such"),
    ):
        with pytest.raises(qt.InputError, match=message):
            qt.load(tmp_path / f"{name}.h5")


def test_a_failed_write_leaves_the_earlier_file_whole(saved, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(qt.InputError, match="No space left"):
        qt.simulate(qt.example("hill-1d")).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.parametrize("name", ["dilated", "linear-system", "transport"])
def test_format_1_files_with_further_tensors_open_whole(name):
    stored = qt.load(FIXTURES / f"format-1-{name}.h5")
    fresh = qt.simulate(stored.problem, 1e-8, stored.method, snapshots=[1])
    for old, new in ((stored, fresh), (stored.snapshots[1], fresh.snapshots[1])):
        assert np.allclose(old.amplitudes().to_numpy(), new.amplitudes().to_numpy(), atol=1e-7)
    assert np.array_equal(stored.phi.to_numpy() == 0, fresh.phi.to_numpy() == 0)
    if name == "dilated":
        assert np.allclose(stored.counter_distribution(), fresh.counter_distribution(), atol=1e-7)
    if name == "linear-system":
        assert np.allclose(stored.time_series([[2, 2]]), fresh.time_series([[2, 2]]), atol=1e-7)
