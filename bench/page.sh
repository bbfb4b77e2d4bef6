#!/usr/bin/env bash
# Every figure of docs/performance.md. Each benchmark in turn writes a text file into bench-results.
#   bench/page.sh FOLDER PYTHON
# FOLDER holds the qlbm_tn of an earlier release, to compare the leap with, and any package that only that one needs.
# PYTHON is an interpreter that has qlbm.
set -uo pipefail
earlier=$(realpath "${1:?name the folder of an earlier release}")
with_qlbm=$(realpath --no-symlinks "${2:?name a Python that has qlbm, quimb and this package}")
cd "$(dirname "$0")/.." && mkdir -p bench-results

while read -r name script arguments; do
    # shellcheck disable=SC2086
    python "bench/$script" $arguments >"bench-results/$name.txt" 2>&1 </dev/null || echo "$name failed"
    echo "$name done after $SECONDS s"
done <<LIST
large waiting.py leap $earlier
materials materials.py
mixer waiting.py mixer rough short
quantities quantities.py
steady steady.py
suite suite.py --only small-bonds large-bonds aer sizes budgets whole-march proportion matmul
sweeps sweeps.py
circuits circuits.py fourier brickwork
dense dense.py
footprint footprint.py
leap leap.py
files files.py
gates gates.py
plans refit.py
sizes large.py --only sizes
layout layout.py
batch batch_host.py
obstacles obstacles.py
quantum quantum.py
LIST
"$with_qlbm" bench/circuits.py qlbm >bench-results/qlbm.txt 2>&1 || echo "qlbm failed"
