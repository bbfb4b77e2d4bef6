"""qlbm-tn beside its peers, and how it scales. It writes results.json and results.png.

    pip install -e ".[bench]" && python bench/suite.py [--out FOLDER] [--only PART ...]

A ratio above 1 is in our favour, except in the parts proportion, threads and matmul.
"""

import argparse
import json
import math
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import aer
import matmul
import peers
import scaling
import threads
from common import Row, describe_machine, described

PARTS: dict[str, Callable[[], Iterable[Row]]] = {
    "small-bonds": peers.small_bonds,
    "large-bonds": peers.large_bonds,
    "aer": aer.circuits,
    "sizes": scaling.sizes,
    "budgets": scaling.budgets,
    "whole-march": scaling.whole_march,
    "proportion": scaling.proportion,
    "threads": threads.default_over_one,
    "matmul": matmul.share,
}


def _curves(axes: Any, rows: list[Row], group: str, x: str, y: str, style: str = "o-", suffix: str = "") -> None:
    for name in dict.fromkeys(row[group] for row in rows):
        points = sorted((row[x], row[y]) for row in rows if row[group] == name and y in row)
        if points:
            axes.plot(*zip(*points, strict=True), style, label=name + suffix)


def draw(results: dict[str, list[Row]], title: str) -> Figure:
    figure = Figure(figsize=(13, 9), layout="constrained")
    figure.suptitle(title, fontsize=9)
    steps, circuits, sizes, budgets = figure.subplots(2, 2).flat
    best: dict[tuple[str, int], Row] = {}
    for row in results.get("small-bonds", []) + results.get("large-bonds", []):
        named = row | {"method": row["method"].removesuffix(", factors")}
        key = named["method"], named["bond"]
        if row["case"] in ("vortex", "vortex, 2^10", "fast vortex"):
            best[key] = min(best.get(key, named), named, key=lambda one: one["seconds"])
    _curves(steps, list(best.values()), "method", "bond", "seconds")
    _curves(circuits, results.get("aer", []), "method", "qubits", "seconds")
    _curves(sizes, results.get("sizes", []), "case", "bits", "seconds")
    _curves(sizes, results.get("sizes", []), "case", "bits", "dense_seconds", "s:", ", dense")
    _curves(budgets, results.get("budgets", []), "case", "epsilon", "seconds")
    steps.set(xlabel="bond dimension", ylabel="seconds a step of the vortex", xscale="log")
    circuits.set(xlabel="qubits", ylabel=f"seconds for {aer.STEPS} steps of the dilated circuit")
    sizes.set(xlabel="log2 of the nodes an axis", ylabel="seconds a step")
    budgets.set(xlabel="epsilon", ylabel="seconds a step", xscale="log")
    for axes in figure.axes:
        if axes.lines:
            axes.set(yscale="log")
            axes.legend(fontsize=8)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("bench-results"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help=", ".join(PARTS))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    machine = describe_machine("scipy", "quimb", "seemps", "qiskit", "qiskit-aer")
    print(machine)
    results: dict[str, list[Row]] = {}
    for name in arguments.only:
        print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
        for row in PARTS[name]():
            row = {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}
            results.setdefault(name, []).append(row)
            print("  " + described(row), flush=True)
        (arguments.out / "results.json").write_text(json.dumps({"machine": machine, **results}, indent=1))
    draw(results, machine).savefig(arguments.out / "results.png", dpi=90)


if __name__ == "__main__":
    main()
