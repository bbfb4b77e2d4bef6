"""Quantum lattice Boltzmann advection-diffusion on tensor networks, with an error bound on every answer."""

import lazy_loader

# Each name of __init__.pyi is imported on first use, which keeps `import qlbm_tn` and `qlbm-tn --help` instant.
__getattr__, __dir__, _NAMES = lazy_loader.attach_stub(__name__, __file__)
# The plug-ins need an optional package, so `from qlbm_tn import *` leaves them out.
__all__ = [name for name in _NAMES if not name.startswith(("Qiskit", "Qlbm"))]
