"""The bases that a leap gives its axes, and how they adapt."""
