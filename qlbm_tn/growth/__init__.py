"""How much the steps of a run can magnify an error. ``magnification.py`` gives the answer, from the other modules."""
