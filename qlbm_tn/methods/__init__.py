"""A module or a folder for each method, with the mathematics that only it uses."""
