import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner

import qlbm_tn as qt
import transport
from qlbm_tn.cli.main import command

LONG = {"shape": [2**12, 20], "tau": 0.8, "steps": 4000, "velocity": [0.1, 0], "boundary": {"y": "wall"}}
LONG["initial"] = {"kind": "gaussian", "center": [99, 5], "sigma": 9}


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda s: s.name)
def test_a_killed_run_is_resumed_within_the_two_bounds(tmp_path, sent):
    (tmp_path / "case.json").write_text(json.dumps(LONG))
    whole, kept = qt.simulate(qt.Problem.from_dict(LONG)), tmp_path / "run.checkpoint.h5"
    flags = ["--out", "run.h5", "--checkpoint-every", "0.01", "--quiet"]
    with subprocess.Popen(
        [sys.executable, "-m", "qlbm_tn", "run", "case.json", *flags], cwd=tmp_path, stderr=subprocess.PIPE
    ) as process:
        while not kept.exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(sent)
        said = process.communicate()[1].decode()
    if sent != signal.SIGKILL:
        assert process.returncode == 1
        assert f"stopped at step {qt.load(kept).step}. To go on: qlbm-tn resume" in said
    assert qt.load(kept).step < 4000
    assert CliRunner().invoke(command, ["resume", str(kept), "--quiet"]).exit_code == 0
    resumed = qt.load(kept)
    assert resumed.history.step.tolist() == list(range(4001))
    assert resumed.distance(whole) <= (resumed.error_bound + whole.error_bound) * whole.reference_norm
    assert resumed.error_bound <= 1e-6


@pytest.mark.parametrize("method", ["march", "dense"])
@pytest.mark.parametrize("seed", range(14))
def test_an_extended_run_carries_its_budget_and_stays_within_its_bound(tmp_path, seed, method):
    case, setup = transport.random_setup(seed, most_steps=10)
    qt.simulate(qt.Problem.from_dict(case), 1e-5, method, snapshots=[1]).save(tmp_path / "run.h5")
    earlier, steps = qt.load(tmp_path / "run.h5"), case["steps"] + 6
    result = qt.resume(tmp_path / "run.h5", steps, epsilon=1e-3)
    result.save(tmp_path / "run.h5")
    for step, snapshot in ((steps, result), (1, qt.load(tmp_path / "run.h5").snapshots[1])):
        g, amplitudes = setup.populations(step) / np.sqrt(setup.coefficients(step)), snapshot.amplitudes()
        assert (
            np.linalg.norm(amplitudes.to_numpy() - g.astype(float)) <= amplitudes.error_bound * snapshot.reference_norm
        )
    assert result.error_bound * result.reference_norm >= earlier.population_bound * earlier.reference_norm
    assert result.reference_norm == pytest.approx(qt.simulate(result.problem, 1e-2, "dense").reference_norm, 1e-4)


def test_what_cannot_be_resumed_is_refused_and_a_leap_starts_again():
    problem = qt.example("hill-2d")
    done = qt.simulate(problem, 1e-3, "march")
    assert qt.resume(done).distance(done) < 1e-12
    with pytest.raises(qt.InputError, match="larger epsilon"):
        qt.resume(done, 1000, epsilon=1e-5)
    with pytest.raises(qt.InputError, match="already at step"):
        qt.resume(done, 3)
    with pytest.raises(qt.InputError, match="cannot be resumed"):
        qt.simulate(problem, method="dilated", checkpoint="run.h5")
    longer = qt.resume(qt.simulate(problem, method="leap"), 10**9)
    assert (longer.method, longer.steps) == ("leap", 10**9)


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run_goes_on(tmp_path, monkeypatch):
    def fill(progress):
        if progress.step == 5:
            monkeypatch.setattr(os, "fsync", lambda _: os.write(os.open("/dev/full", os.O_WRONLY), b"x"))

    problem = qt.example("hill-1d").replace(steps=8)
    with pytest.warns(UserWarning, match="no checkpoint was written.*No space"):
        result = qt.simulate(problem, callback=fill, checkpoint=tmp_path / "run.h5", checkpoint_every=0)
    assert (result.steps, qt.load(tmp_path / "run.h5").steps) == (8, 4)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_ctrl_c_in_python_hands_over_the_state_and_restores_the_handler():
    def press(progress):
        if progress.step == 7:
            signal.raise_signal(signal.SIGINT)

    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(qt.Interrupted) as caught:
        qt.simulate(qt.example("hill-1d"), callback=press, checkpoint=True)
    assert (caught.value.result.step, signal.getsignal(signal.SIGINT)) == (7, before)
    assert qt.resume(caught.value.result).steps == qt.example("hill-1d").steps
