import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_no_term_of_a_proof_survives_being_switched_off():
    done = subprocess.run([sys.executable, Path(__file__).with_name("switch_off.py")], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
