"""The probability that the quantum algorithm would end in its flagged branch."""

import math

from qlbm_tn.quantum.algorithm import log_alpha
from qlbm_tn.results.snapshot import Snapshot
from qlbm_tn.run.inputs import Inputs
from qlbm_tn.run.norms import InputNorms


def log10_success_probability(inputs: Inputs, norms: InputNorms, last: Snapshot, log10_amplitude: float) -> float:
    """From log10 of |g| at the last step, and the alpha of the encoding."""
    problem, settings = inputs.problem, inputs.settings
    if (most := norms.most(last.step)) == 0:  # nothing is lost to other branches
        return 0.0
    if settings.encoding == "paper" and (size := 10.0**log10_amplitude):  # the norm of psi
        omega = problem.omega
        log10_amplitude = math.log10(math.hypot(math.sqrt(omega) * size, math.sqrt(1 - omega) * last.phi.norm()))
    each_step = log_alpha(problem, inputs.growth, settings.encoding, settings.amplification != "none")
    return min(0.0, 2 * (log10_amplitude - math.log10(most) - last.step * each_step / math.log(10)))
