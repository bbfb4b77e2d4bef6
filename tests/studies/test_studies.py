import concurrent.futures
import csv
import json
import multiprocessing
import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from click.testing import CliRunner

import qlbm_tn as qt
from qlbm_tn.backends import blas
from qlbm_tn.cli.main import command
from qlbm_tn.studies import sweeps

CASE = {"shape": [16, 8], "tau": 0.8, "steps": 4, "velocity": [0.1, 0]}
CASE["initial"] = [{"kind": "gaussian", "center": [4, 4], "sigma": 2}]


class Fatal:
    """Ends the process that receives it, as the kernel does when memory runs out."""

    def __reduce__(self):
        return os._exit, (1,)

    def __deepcopy__(self, _):
        return self

    def __str__(self):
        return "fatal"


def test_a_sweep_records_failures_and_resumes_where_it_stopped(tmp_path):
    over, out, seen = {"Size": [8, 2**20], "initial.0.sigma": [1.5, -1]}, tmp_path / "table.csv", []

    def stop(row):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        qt.sweep(CASE, over, out, callback=stop)
    study = qt.sweep(CASE, over, out, workers=2, callback=seen.append)
    assert len(seen) == 3
    assert [row["status"] for row in study.rows] == ["ok", "failed"] * 2
    assert "sigma = -1" in study.rows[1]["message"]
    alone = qt.simulate(qt.Problem.from_dict(CASE).replace(shape=[8, 8], initial=CASE["initial"][0] | {"sigma": 1.5}))
    assert study.rows[0]["mass"] == pytest.approx(alone.mass)
    table = list(csv.DictReader(out.read_text().splitlines()))
    assert [(row["size"], row["status"]) for row in table[::2]] == [("8", "ok"), ("1048576", "ok")]
    assert len(study.plot().axes[0].lines[0].get_xdata()) == 2
    with pytest.raises(qt.InputError, match="not the table of a sweep over these keys"):
        qt.sweep(CASE, {"tau": [1]}, out)


def test_a_killed_worker_loses_only_its_own_run():
    study = qt.sweep(CASE, {"max_bond": [Fatal(), 1, None]})
    assert [row["status"] for row in study.rows] == ["failed", "over budget", "ok"]


@pytest.mark.slow
def test_a_sweep_on_a_real_dask_cluster(tmp_path):
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    with LocalCluster(scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}, **options) as cluster:
        flags = ["--over", "tau=0.4,0.8,1.3", "--cluster", cluster.scheduler_address, "--out", str(tmp_path / "t.csv")]
        done = CliRunner().invoke(command, ["sweep", "hill-1d", *flags])
    assert (done.exit_code, "1 of 3 runs failed" in done.output) == (1, True)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [row["status"] for row in rows] == ["failed", "ok", "ok"]
    assert float(rows[2]["norm"]) == pytest.approx(qt.simulate(qt.example("hill-1d").replace(tau=1.3)).phi.norm())
    assert (tmp_path / "t.png").exists()


def test_a_value_that_looks_like_a_formula_stays_text(tmp_path):
    for _ in range(2):
        study = qt.sweep(CASE, {"velocity.0": ["-0.1*sin(y)"]}, tmp_path / "t.csv")
        assert (tmp_path / "t.csv").read_text().splitlines()[1].startswith("'-0.1*sin(y),ok")
        assert study.rows[0]["velocity.0"] == "-0.1*sin(y)"


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"epsilom": [1]}, 'Did you mean "epsilon"'),
        ({"tau": 1}, "list"),
        ({"tau": []}, "0 runs"),
        ({"initial.3.sigma": [1]}, "leads to nothing"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_run(over, message):
    with pytest.raises(qt.InputError, match=message):
        qt.sweep(CASE, over)


def stored_table(tmp_path, change):
    out = tmp_path / "t.csv"
    out.write_text(change((Path(__file__).parents[1] / "fixtures/sweep-table-1.csv").read_text()), encoding="utf-8")
    return out


def test_a_stored_table_is_resumed_whole(tmp_path):
    out, seen = stored_table(tmp_path, str), []
    stored = out.read_text()
    qt.sweep(CASE, {"tau": [0.6, 0.9, 1.2]}, out, callback=seen.append)
    assert [row["tau"] for row in seen] == [1.2]
    assert out.read_text().splitlines()[:3] == stored.splitlines()


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(",", ";").replace(".", ","),
        lambda text: text.replace(",", "\t"),
        lambda text: text.replace(",-", ",\N{MINUS SIGN}").replace("\n", ",\n  \n"),
        lambda text: text.replace("status", " Status ").replace("ok", "OK").replace(",", ", "),
        lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
    ],
)
def test_a_table_is_resumed_after_a_spreadsheet_saved_it(change, tmp_path):
    expected, found = (qt.sweep(CASE, {"tau": [0.6, 0.9]}, stored_table(tmp_path, one)).rows for one in (str, change))
    assert found == expected
    assert found[0]["log10_success_probability"] == -0.031146196651489568


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace("\n", ",note\n"), 'an extra column "note"'),
        (lambda text: text.replace(",rad", "rad"), "line 2 has 12 cells"),
        (lambda text: text.replace("-0.031146196651489568", "(0.03)"), "line 2: log10_success_probability is"),
        (lambda text: text.replace("0.9,ok", "0.9,done"), 'line 3: status is "done"'),
        (lambda text: text + text.splitlines()[1].replace("ok", "failed"), "line 4 repeats the run"),
    ],
)
def test_a_table_that_cannot_be_resumed_is_left_as_it_is(change, message, tmp_path):
    before = (out := stored_table(tmp_path, change)).read_bytes()
    with pytest.raises(qt.InputError, match=message):
        qt.sweep(CASE, {"tau": [0.6, 0.9, 1.0]}, out)
    assert out.read_bytes() == before


def test_decimal_commas_do_not_stay_in_a_rewritten_table(tmp_path):
    out = stored_table(tmp_path, lambda text: text.replace(",", ";").replace(".", ","))
    qt.sweep(CASE, {"tau": [0.6, 0.9, 1.2]}, out)
    assert [row["tau"] for row in csv.DictReader(out.read_text().splitlines())] == ["0.6", "0.9", "1.2"]


def test_a_run_is_repeated_when_its_file_changes(tmp_path):
    case, out, seen = tmp_path / "case.json", tmp_path / "t.csv", []
    case.write_text(json.dumps(CASE | {"initial": [{"kind": "file", "Path": "start.npy"}]}))
    for level in (1, 1, 3):
        np.save(tmp_path / "start.npy", np.full((16, 8), level))
        study = qt.sweep(case, {"tau": [0.9]}, out, callback=seen.append)
        assert study.rows[0]["mass"] == pytest.approx(128 * level)
    assert len(seen) == 2


def test_a_long_table_is_written_seldom_and_loses_no_row(tmp_path, monkeypatch):
    lengths, write = [], sweeps.write_rows

    def slowly(path, header, rows):
        lengths.append(len(rows))
        clock[0] += 1
        write(path, header, rows)

    def stop_at_the_last(row):
        if row["steps"] == -300:
            raise KeyboardInterrupt

    clock = [0.0]
    monkeypatch.setattr(sweeps, "time", types.SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(sweeps, "write_rows", slowly)
    with pytest.raises(KeyboardInterrupt):
        qt.sweep(CASE, {"steps": range(-1, -301, -1)}, tmp_path / "t.csv", callback=stop_at_the_last)
    assert lengths == [*range(1, 201), 300]
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 301


_NOTHING_LOADS = """
import sys
import numpy as np
import qlbm_tn as qt
from qlbm_tn.backends.cpu import native
from qlbm_tn.studies.sweeps import _warm_up

_warm_up("march", "cpu", "float64", 2)
loaded = native.load.cache_info().currsize
qt.simulate(qt.Problem([128, 64], 0.8, 1, [0.1, 0], np.random.default_rng(1).random((128, 64))), 1e-6, "march", "cpu")
qt.simulate(qt.example("hill-1d"), 1e-6, "march", "cpu")
sys.exit(native.load.cache_info().currsize - loaded)
"""


def test_no_timed_run_loads_a_kernel():
    assert subprocess.run([sys.executable, "-c", _NOTHING_LOADS], check=False).returncode == 0


def _threads():
    return blas.allowed_threads(), {library["num_threads"] for library in threadpoolctl.threadpool_info()}


def test_workers_share_the_cores(monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, blas.share_cores, (10**6,)) as pool:
        assert pool.submit(_threads).result() == (1, {1})
