"""Many runs at once: sweeps, convergence, costs, the paper's figures and the doctor's checks."""
