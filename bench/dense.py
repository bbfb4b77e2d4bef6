"""The fused dense method beside the same scheme in plain NumPy.

python bench/dense.py
"""

import numpy as np

from common import FLOWS, describe_machine, hill, interleaved_seconds, step_seconds

BITS, STEPS = 11, 40


def main() -> None:
    print(describe_machine())
    nodes = 4**BITS
    problem = hill(BITS, "uniform", STEPS)
    coefficients = problem.lattice.equilibrium(FLOWS["uniform"])[:, None, None]
    f = coefficients * np.ones(problem.shape)

    def plain_step() -> None:
        collided = f + (coefficients * f.sum(axis=0) - f) / problem.tau
        for i, move in enumerate(problem.lattice.directions):
            f[i] = np.roll(collided[i], tuple(move), (0, 1))

    plain = interleaved_seconds({"plain": plain_step}, 3)["plain"]
    print(f"{'plain NumPy, uniform':24}{nodes / plain / 1e6:6.0f} million node updates a second")
    for flow in FLOWS:
        fused = step_seconds(hill(BITS, flow, STEPS), 1e-6, "dense")[0]
        print(f"{'dense, ' + flow:24}{nodes / fused / 1e6:6.0f} ({plain / fused:.1f}x)")


if __name__ == "__main__":
    main()
