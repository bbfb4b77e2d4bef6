"""Start-up time and peak memory, each in a fresh process and beside a bare import of NumPy.

python bench/footprint.py
"""

import json
import statistics
import tempfile
from pathlib import Path

from common import describe_machine, hill, run_process


def main() -> None:
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        baseline: list[float] = []

        def report(name: str, arguments: list[str], repeats: int = 5) -> None:
            runs = [run_process(arguments, NUMBA_CACHE_DIR=folder) for _ in range(repeats)]
            seconds, megabytes = (statistics.median(column) for column in zip(*runs, strict=True))
            baseline[:] = baseline or [seconds, megabytes]
            print(
                f"{name:42}{seconds:7.2f} s ({seconds / baseline[0]:5.1f}x)"
                f"{megabytes:7.0f} MB ({megabytes / baseline[1]:4.1f}x)"
            )

        report("import numpy", ["-c", "import numpy"])
        report("import qlbm_tn", ["-c", "import qlbm_tn"])
        run = ["-m", "qlbm_tn", "run", "--quiet"]
        readme = [*run, "outfall", "--plot", f"{folder}/outfall.png"]
        report("the README's run, compilation included", readme, 1)
        report("the README's run, after that", readme)
        for flow in ("uniform", "vortex"):
            case = Path(folder, f"{flow}.json")
            case.write_text(json.dumps(hill(30, flow, 200, 5.0).to_dict()))
            report(
                f"2^30 x 2^30, 200 steps at 1e-8, {flow}",
                [*run, str(case), "--method", "march", "--epsilon", "1e-8"],
                3,
            )


if __name__ == "__main__":
    main()
