"""What a run returns, and opening a saved one."""
