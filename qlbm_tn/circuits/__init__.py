"""Any quantum circuit on an MPS, under an error budget, and the ways in for Qiskit and the qlbm package."""
