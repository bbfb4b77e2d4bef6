"""The time of a whole step of the march, bookkeeping included, against the number of sites.

python bench/sites.py
"""

import numpy as np

from common import FLOWS, describe_machine, hill, step_seconds

BITS, STEPS, TOLERANCE = (10, 15, 20, 25, 30, 35, 40), 200, 1e-9


def main() -> None:
    print(describe_machine())
    sites = 2 * np.array(BITS) + 1
    print(f"{'sites':30}" + "".join(f"{count:12}" for count in sites) + "  us a site  off a line")
    for flow in FLOWS:
        for sigma, label in ((None, "sigma N/20"), (5.0, "sigma 5")):
            rows = [
                min(
                    (step_seconds(hill(bits, flow, STEPS, sigma), TOLERANCE * STEPS) for _ in range(3)),
                    key=lambda run: run[0],
                )
                for bits in BITS
            ]
            times = np.array([seconds for seconds, _ in rows])
            line = np.polyfit(sites, times, 1)
            misfit = np.abs(np.polyval(line, sites) / times - 1).max()
            cells = "".join(f"{seconds * 1e3:7.2f} ({result.max_bond:2})" for seconds, result in rows)
            print(f"{f'{flow}, {label}: ms (bond)':30}{cells}{line[0] * 1e6:11.1f}{misfit:12.0%}")


if __name__ == "__main__":
    main()
