"""The scheme on plain arrays: its cells and links, the terms that change with time, and the grid that steps them."""
