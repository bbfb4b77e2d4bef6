"""What the user asked for, validated: the grid, its faces, the fields and the settings. No tensors."""
