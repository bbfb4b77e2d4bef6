"""The bond dimensions of a 3D state under several orders of sites.

python bench/layout.py
"""

import numpy as np

import qlbm_tn as qt
from qlbm_tn.tensor.compress import from_vector

BITS, TOLERANCE = 6, 1e-7
FLOWS: dict[str, list[float | str]] = {
    "uniform": [0.1, 0.08, -0.05],
    "ABC flow": [f"0.05*(sin(2*pi*{a}/N{a}) + cos(2*pi*{b}/N{b}))" for a, b in ("zy", "xz", "yx")],
}


def main() -> None:
    x, y, z = (list(range(1 + axis * BITS, 1 + (axis + 1) * BITS)) for axis in range(3))  # coarse to fine
    orders = {
        "x, direction, y and z each fine to coarse": [*x, 0, *y[::-1], *z[::-1]],
        "the same, with z coarse to fine": [*x, 0, *y[::-1], *z],
        "x, direction, y and z interleaved": [*x, 0, *np.ravel([y[::-1], z[::-1]], "F")],
        "all interleaved, direction last": [*np.ravel([x, y, z], "F"), 0],
    }
    for name, velocity in FLOWS.items():
        hill = {"kind": "gaussian", "center": [29, 32, 35], "sigma": 5}
        result = qt.simulate(qt.Problem([2**BITS] * 3, 0.8, 60, velocity, hill), 1e-3, "dense", "cpu")
        f = np.stack([result.population(i).to_numpy() for i in range(7)]).reshape(7, *[2] * (3 * BITS))
        for label, order in orders.items():
            bonds = from_vector(f.transpose(order).ravel(), [f.shape[k] for k in order], TOLERANCE).state.bonds
            print(f"{name:10}{label:44} bond {max(bonds):4}, sum of cubes {sum(b**3 for b in bonds):.1e}")


if __name__ == "__main__":
    main()
