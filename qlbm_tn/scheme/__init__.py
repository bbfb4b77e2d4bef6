"""The lattice Boltzmann scheme as tensors: collision, streaming, faces and bounds on the growth of errors."""
