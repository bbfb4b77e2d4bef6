import json
import shutil
import subprocess
import sys

import pytest
from click.testing import CliRunner
from PIL import Image

import qlbm_tn as qt
from qlbm_tn.cli.main import command
from qlbm_tn.run.driver import Outcome


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def call(line):
    return CliRunner().invoke(command, line.split(), catch_exceptions=False)


def test_run_prints_one_object_and_writes_its_files(tmp_path):
    (tmp_path / "case.toml").write_text(call("examples hill-2d").stdout)
    arguments = ["run", "case.toml", "--epsilon", "1e-8", "--json", "--out", "run.h5", "--plot", "run.png"]
    done = subprocess.run([sys.executable, "-m", "qlbm_tn", *arguments], capture_output=True, text=True, check=True)
    summary = json.loads(done.stdout)
    assert summary == qt.load("run.h5").summary()
    assert summary["error_bound"] <= summary["epsilon"] == 1e-8
    assert (summary["certified"], summary["method"], summary["device"], summary["steps"]) == (True, "march", "cpu", 30)
    assert summary["success_probability"] == pytest.approx(0.6528236405)
    assert "30/30" in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_is_short_and_readable():
    done = call("run hill-1d --method dense --quiet")
    assert (done.exit_code, done.stderr) == (0, "")
    assert len(done.stdout.splitlines()) < 12
    assert all(word in done.stdout for word in ("dense", "error bound", "certified", "success probability", "Gamma"))


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("run nothing.toml", 2, "No such file"),
        ("run hill-1d --epsilon 1e-17", 2, "float64"),
        ("run hill-1d --epsilon abc", 2, "epsilon"),
        ("run hill-1d --method dens", 2, 'Did you mean "dense"'),
        ("run vortex --out missing/run.h5", 2, "does not exist"),
        ("run vortex --out .", 2, "folder"),
        ("run vortex --plot run.txt", 2, "must end in"),
        ("run vortex --out a.png --plot a.png", 2, "would overwrite"),
        ("run hill-1d --device cuda:99", 1, "cuda:99"),
        ("examples vortx", 2, 'Did you mean "vortex"'),
    ],
)
def test_mistakes_end_before_any_step_with_the_right_status(tmp_path, line, status, message):
    done = call(line)
    assert (done.exit_code, done.stdout) == (status, "")
    assert message in done.stderr
    assert "step/s" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_the_case_file_is_never_overwritten(tmp_path):
    (tmp_path / "case.toml").write_text(text := call("examples hill-1d").stdout)
    assert call("run case.toml --out ./case.toml").exit_code == 2
    assert (tmp_path / "case.toml").read_text() == text


def test_a_missed_budget_exits_with_3_and_keeps_what_was_computed():
    done = call("run hill-2d --max-bond 2 --out run.h5 --json")
    assert done.exit_code == 3
    assert "max_bond = 2 is too small" in done.stderr
    assert json.loads(done.stdout)["error_bound"] == qt.load("run.h5").error_bound > 1e-6


def test_a_folder_that_vanishes_during_the_run_does_not_lose_the_result(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.setattr(Outcome, "settled", lambda self: shutil.rmtree("out") or self.result)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    done = call("run hill-1d --out out/run.h5 --json")
    assert done.exit_code == 2
    assert qt.load(done.stderr.split("safe in ")[1].rstrip(".\n")).steps == 40


@pytest.mark.parametrize("name", qt.example_names())
def test_every_example_is_listed_and_runs(name):
    assert name in call("examples").stdout
    problem = qt.example(name)
    assert qt.simulate(problem.replace(steps=min(problem.steps, 5))).mass > 0


def test_paper_draws_both_figures_from_twelve_runs(tmp_path):
    done = call("paper --out figures")
    assert len(done.stdout.splitlines()) == 13
    assert "0.1933880693" in done.stdout
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == ["paper-1d.png", "paper-2d.png"]


def test_snapshots_become_an_animation():
    assert call("run hill-2d --method leap --animate run.gif --frames 4 --quiet").exit_code == 0
    with Image.open("run.gif") as animation:
        assert animation.n_frames == 4
    assert call("run hill-2d --animate run.mp4").exit_code == 2


def test_a_march_of_hours_shows_its_estimate_before_it_starts(tmp_path, monkeypatch):
    def interrupted(ledger):
        raise KeyboardInterrupt

    monkeypatch.setattr("qlbm_tn.methods.march.March", interrupted)
    (tmp_path / "long.json").write_text(json.dumps(qt.example("narrow").replace(steps=10**8).to_dict()))
    hours = qt.plan(qt.Problem.from_file(tmp_path / "long.json"), method="march", epsilon=1e-3).seconds / 3600
    assert 5 < hours < 15
    assert f"may take {hours:.0f} hours" in call("run long.json --method march --epsilon 1e-3").stderr


def test_converge_prints_and_plots_the_order(tmp_path):
    printed = call("converge hill-1d --levels 4 --plot order.png").stdout
    assert float(printed.split("order")[1]) == pytest.approx(2, abs=0.05)
    assert (tmp_path / "order.png").read_bytes().startswith(b"\x89PNG")
