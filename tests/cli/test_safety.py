"""No work and no file is lost: to a full disk, a closed output, a signal, or an output named as an input."""

import json
import os
import resource
import shlex
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from PIL import Image

import qlbm_tn as qt

PROGRAM = [sys.executable, "-m", "qlbm_tn"]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))


def run(line, most_bytes=None, **options):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))

    options = {"stdout": subprocess.PIPE, "preexec_fn": limit if most_bytes else None} | options
    return subprocess.run([*PROGRAM, *line.split()], stderr=subprocess.PIPE, text=True, **options)


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def saved(tmp_path):
    """A result on the disk, which has also compiled the kernels that a limited process could not store."""
    qt.simulate(qt.example("hill-2d"), snapshots=[0, 10]).save("r.h5")
    return files(tmp_path)


def test_a_full_disk_under_out_keeps_the_old_file_and_prints_the_summary(tmp_path, saved):
    done = run("run hill-2d --out r.h5 --json", 4096)
    assert done.returncode == 2 and "cannot write r.h5: File too large" in done.stderr
    assert json.loads(done.stdout)["steps"] == 30
    assert files(tmp_path) == saved


def test_a_full_disk_under_checkpoint_does_not_stop_the_run(tmp_path, saved):
    done = run("run hill-2d --checkpoint r.h5 --checkpoint-every 0 --json", 4096)
    assert done.returncode == 0 and "no checkpoint was written" in done.stderr
    assert json.loads(done.stdout)["steps"] == 30
    assert files(tmp_path) == saved


@pytest.mark.parametrize("name", ["out.pvd", "out.vti", "out.npy", "out.nc"])
def test_a_full_disk_under_export_leaves_nothing_behind(tmp_path, saved, name):
    done = run(f"export r.h5 --out {name}", 4096)
    assert done.returncode == 2 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    assert files(tmp_path) == saved


@pytest.mark.slow
def test_a_full_disk_under_sweep_keeps_the_rows_that_fit(tmp_path, saved):
    line = "sweep hill-1d --over steps=1,2,3,4,5,6,7,8,9,10,11,12 --out table.csv"
    done = run(line, 700)
    assert done.returncode == 2 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    kept = (tmp_path / "table.csv").read_text().splitlines()
    assert 1 < len(kept) < 13
    assert run(line).returncode == 0
    assert (tmp_path / "table.csv").read_text().splitlines()[: len(kept)] == kept


def test_no_output_replaces_a_file_that_the_case_names(tmp_path):
    with h5py.File("flow.h5", "w") as file:
        file["u"] = np.zeros((2, 8, 6))
    Image.fromarray(np.eye(6, 8, dtype=np.uint8) * 255).save("mask.png")
    case = {"shape": [8, 6], "tau": 0.8, "steps": 1, "initial": "1", "velocity": {"path": "flow.h5"}}
    (tmp_path / "flow.json").write_text(json.dumps(case | {"obstacle": [{"kind": "file", "path": "mask.png"}]}))
    assert run("run flow.json --out mask.h5").returncode == 0
    before = files(tmp_path)
    for line in ("run flow.json --out flow.h5", "plot mask.h5", "resume mask.h5 --steps 2 --out flow.h5"):
        done = run(line)
        assert done.returncode == 2 and "overwrite" in done.stderr
    with pytest.raises(qt.InputError, match="overwrite"):
        qt.load("mask.h5").save("flow.h5")
    assert files(tmp_path) == before


@pytest.mark.parametrize("closed", [True, False])
def test_the_result_is_saved_before_it_is_printed(closed):
    with open("/dev/full", "w") as full:  # noqa: PTH123
        done = run("run hill-1d --out r.h5", stdout=full, preexec_fn=(lambda: os.close(1)) if closed else None)
    assert "Traceback" not in done.stderr
    assert qt.load("r.h5").steps == 40


def test_the_suggested_resume_ends_in_the_file_that_was_asked_for(tmp_path):
    (tmp_path / "long.json").write_text(json.dumps(qt.example("hill-2d").replace(steps=3000).to_dict()))
    arguments = ["run", "long.json", "--method", "march", "--out", "a.h5", "--checkpoint-every", "0"]
    with subprocess.Popen([*PROGRAM, *arguments], stderr=subprocess.PIPE, text=True) as process:
        while not (tmp_path / "a.checkpoint.h5").exists():
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(signal.SIGTERM)
        said = process.stderr.read()
    assert "To go on: " in said
    advice = shlex.split(said.split("To go on: ")[1])
    assert run(" ".join(advice[1:])).returncode == 0
    assert [path.name for path in tmp_path.glob("*.h5")] == ["a.h5"]
    assert qt.load("a.h5").steps == 3000
