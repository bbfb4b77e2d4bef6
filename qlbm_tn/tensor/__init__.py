"""Matrix product states and operators, their layout on a grid, and their compression. No physics."""
