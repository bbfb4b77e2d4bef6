"""Formulas: parsing them, evaluating them, and enclosing their values."""
