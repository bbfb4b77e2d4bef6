"""Work that would be lost, or would never end."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest
from click.testing import CliRunner

import qlbm_tn as qt
from qlbm_tn.cli.main import command

SMALL = {"shape": [16], "tau": 0.8, "steps": 3, "initial": "1 + x"}
ENDLESS = {"shape": [2**20], "tau": 0.8, "steps": 10**11, "initial": "1", "solver": {"method": "dense", "epsilon": 0.1}}


def test_a_second_sweep_on_one_table_is_refused_while_the_first_runs(tmp_path):
    def second(row):
        with pytest.raises(qt.InputError, match="another sweep is writing"):
            qt.sweep(SMALL, {"tau": [0.9]}, tmp_path / "." / "table.csv")
        refused.append(row["tau"])

    refused = []
    qt.sweep(SMALL, {"tau": [0.7]}, tmp_path / "table.csv", callback=second)
    assert refused == [0.7] and [path.name for path in tmp_path.iterdir()] == ["table.csv"]
    assert qt.sweep(SMALL, {"tau": [0.7]}, tmp_path / "table.csv").rows[0]["status"] == "ok"


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM], ids=lambda sent: sent.name)
def test_a_killed_sweep_leaves_no_worker_and_no_lock(tmp_path, sent):
    (tmp_path / "case.json").write_text(json.dumps(ENDLESS | {"shape": [4096]}))
    flags = ["sweep", "case.json", "--over", "steps=1,1000000000"]
    with subprocess.Popen(
        [sys.executable, "-m", "qlbm_tn", *flags], cwd=tmp_path, stderr=subprocess.DEVNULL
    ) as process:
        while not (tmp_path / "sweep.csv").exists() and process.poll() is None:
            time.sleep(0.02)
        time.sleep(0.3)
        workers = psutil.Process(process.pid).children()
        process.send_signal(sent)

    def alive():
        return [one for one in workers if one.is_running() and one.status() != psutil.STATUS_ZOMBIE]

    deadline = time.monotonic() + 30
    while alive() and time.monotonic() < deadline:
        time.sleep(0.05)
    left = alive()
    for one in left:
        one.kill()
    assert workers and not left
    assert qt.sweep(tmp_path / "case.json", {"steps": [1]}, tmp_path / "sweep.csv").rows[0]["status"] == "ok"


def test_probes_that_cannot_be_kept_are_refused_unless_a_leap_reads_them():
    problem, probes = qt.Problem([1000], 0.8, 600_000, initial="1"), [[node] for node in range(1000)]
    for method in ("dense", "march"):
        with pytest.raises(qt.InputError, match=r"1,000 probe\(s\) at each of 600,000 steps need 4.48 GiB"):
            qt.plan(problem, method=method, probes=probes)
    assert qt.plan(problem, probes=probes).method == "leap"
    with pytest.raises(qt.InputError, match="fewer probes"):
        qt.plan(problem.replace(obstacle={"kind": "box", "lo": [3], "hi": [5]}), probes=probes)


def test_a_plan_of_years_is_refused_until_the_user_insists(tmp_path):
    def started(progress):
        raise StopAsyncIteration

    (tmp_path / "case.json").write_text(json.dumps(ENDLESS))
    problem = qt.Problem.from_dict(ENDLESS)
    assert qt.plan(problem).seconds > 6e7
    with pytest.raises(qt.InputError, match=r"about \d+ years.* max_seconds = ") as refusal:
        qt.simulate(problem, callback=started)
    with pytest.raises(StopAsyncIteration):
        qt.simulate(problem, callback=started, max_seconds=float(str(refusal.value).split("= ")[-1][:-1]))
    done = CliRunner().invoke(command, ["run", "hill-1d", "--max-seconds", "1e-9"])
    assert done.exit_code and "max_seconds" in str(done.exception) + done.output
