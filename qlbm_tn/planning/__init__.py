"""Choosing a method and a grid, and carrying the plan out."""
