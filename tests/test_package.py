import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import qlbm_tn as qt

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "-q"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def test_the_public_names_are_pinned():
    names = (
        "AccuracyWarning Amplifier Amplitudes BlockEncoding BudgetError BudgetWarning Circuit CircuitRun Convergence "
        "DeviceError DeviceMemoryError DilatedResult Error Field Gate History InputError Interrupted Layout "
        "LinearSystemResult MPO MPS Marched Operator Operators Oracle PerformanceWarning Plan Probes Problem Progress "
        "Resources Result Settings Shift Snapshot Solved Study __version__ amplify amplify_amplitude circuit "
        "convergence encode encode_linear_system example example_names gauss_hill ham_t linear_system load march "
        "paper_encodings plan resources resume run_circuit simulate simulate_batch solve sweep "
        "Amplified Arm Counts DilatedSites Figure Growth Lattice Level LinearSystem Operation Regime Scheme "
        "Profile Quantity Units "
    )
    assert sorted(qt.__all__) == sorted(names.split())
    assert all(getattr(qt, name) for name in qt.__all__)


def test_importing_loads_no_heavy_library():
    script = "import sys, qlbm_tn; print({'numba', 'scipy', 'quimb', 'matplotlib', 'h5py'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_an_example_outside_the_checkout(tmp_path, route):
    if route == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "-w", tmp_path, ROOT], check=True)
        (source,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        source = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    target = tmp_path / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", target, source], check=True)

    def output(*arguments):
        return subprocess.check_output(arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(target)}, text=True)

    assert str(target) in output(sys.executable, "-c", "import qlbm_tn; print(qlbm_tn.__file__)")
    assert json.loads(output(target / "bin" / "qlbm-tn", "run", "hill-2d", "--json", "--quiet"))["certified"]
    assert all((target / "qlbm_tn" / name).exists() for name in ("py.typed", "kernels/sweep.cu", "examples"))
    assert not (target / "kernels").exists()


@pytest.mark.slow
def test_a_first_leap_compiles_nothing(tmp_path):
    script = "import sys, qlbm_tn as qt; print(qt.simulate(qt.example('outfall')).certified, 'numba' in sys.modules)"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", script], env=environment, text=True).split() == [
        "True",
        "False",
    ]
