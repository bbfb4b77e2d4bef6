"""Bounds on the numbers that users report: points, means and fluxes. docs/quantities.md derives them."""
