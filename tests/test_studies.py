import csv
import os

import pytest
from click.testing import CliRunner

import qlbm_tn as qt
from qlbm_tn.cli.main import command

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
