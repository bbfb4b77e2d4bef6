"""The leap in uniform flow on a periodic grid, by Fourier modes."""
