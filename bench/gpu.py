"""How many times as fast a step is on the GPU as on the CPU, by bond dimension and by the size of a batch.

python bench/gpu.py [cuda:N]
"""

import sys

import qlbm_tn as qt
from common import describe_machine
from qlbm_tn.studies import doctor


def main(device: str = "cuda") -> None:
    try:
        print(describe_machine(), *doctor.gpus(), sep="\n")
    except qt.DeviceError as error:
        sys.exit(str(error))
    for bond in (2**power for power in range(3, 11)):
        print(f"bond {bond:4}, one run     {doctor.speedup(device, bond):8.2f}", flush=True)
    for bond in (8, 16, 32):
        for runs in (4**power for power in range(6)):
            print(f"bond {bond:4}, batch {runs:4}  {doctor.speedup(device, bond, runs):8.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
