"""A refusal names the true cause, and nothing is refused without one."""

import os
import subprocess
import sys

import numpy as np
import pytest

import qlbm_tn as qt
import reference

HILL = {"kind": "gaussian", "center": [9, 5], "sigma": 2}


def command(*arguments, before="", folder=None, **variables):
    code = f"{before}\nfrom qlbm_tn.cli.main import main; main()"
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, env=os.environ | variables, cwd=folder
    )


@pytest.mark.filterwarnings("ignore:the result is not certified")
def test_a_long_dense_run_of_the_vortex_is_not_refused():
    result = qt.simulate(qt.Problem([16, 16], 0.8, 5000, reference.VORTEX, HILL), method="dense")
    nodes = reference.grid((16, 16))
    exact = reference.field(reference.hill(nodes, [9, 5], 2), reference.vortex(*nodes, (16, 16)), 0.8, 5000)
    assert np.linalg.norm(result.phi.to_numpy() - exact) <= result.error_bound * result.reference_norm


@pytest.mark.parametrize("method", ["march", "dense", "auto"])
def test_a_source_with_no_steps_adds_nothing(method):
    assert qt.simulate(qt.Problem([16, 16], 0.8, 0, source=HILL), method=method).mass == 0


@pytest.mark.parametrize("steps", [10**8, 10**11])
def test_a_leap_that_cannot_fit_blames_memory_before_it_starts(steps):
    hill = {"kind": "gaussian", "center": [1000, 2000, 3000], "sigma": 5}
    with pytest.raises(qt.InputError, match="max_memory"):
        qt.plan(qt.Problem([2**22] * 3, 0.8, steps, [0.1, 0.05, 0.02], hill))


def test_a_rough_formula_is_called_rough():
    with pytest.raises(qt.InputError, match="too rough"):
        qt.simulate(qt.Problem([2**30], 0.8, 1, initial="sin(x^2)"))


def test_a_dense_run_under_a_memory_cap_is_refused_at_once(tmp_path):
    (tmp_path / "case.toml").write_text('shape = [8192, 8192]\ntau = 0.8\nsteps = 1\ninitial = "1"')
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))"
    done = command("run", "case.toml", "--method", "dense", before=cap, folder=tmp_path)
    assert done.returncode == 2
    assert "GiB" in done.stderr and "epsilon" not in done.stderr


def test_endless_snapshots_are_not_listed():
    with pytest.raises(qt.InputError, match="snapshots lists more than"):
        qt.simulate(qt.example("hill-1d"), snapshots=range(10**9))


def test_amplification_survives_an_svd_that_fails(monkeypatch):
    def failing(*arguments, **options):
        raise np.linalg.LinAlgError("SVD did not converge")

    problem = qt.Problem([8], 1.3, 2, [0.1], "1 + sin(2*pi*x/8)")
    monkeypatch.setattr(np.linalg, "svd", failing)
    result = qt.simulate(problem, 1e-3, "dilated", encoding="paper", amplification="singular-values")
    assert result.distance(qt.simulate(problem, method="dense")) <= result.error_bound * result.reference_norm


def test_a_disabled_compiler_is_named(tmp_path):
    done = command("run", "hill-1d", NUMBA_DISABLE_JIT="1", NUMBA_CACHE_DIR=str(tmp_path))
    assert "NUMBA_DISABLE_JIT" in done.stderr and "Traceback" not in done.stderr


def test_a_stray_folder_is_not_taken_for_cupy(tmp_path):
    (tmp_path / "cupy").mkdir()
    (tmp_path / "cupy" / "__init__.py").touch()
    assert command("run", "hill-1d", folder=tmp_path).returncode == 0
    done = command("run", "hill-1d", "--device", "cuda", folder=tmp_path)
    assert done.returncode == 1 and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_is_reported(tmp_path):
    (tmp_path / "file").touch()
    done = command("run", "hill-1d", NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache"))
    assert done.returncode == 0 and "NUMBA_CACHE_DIR" in done.stderr
