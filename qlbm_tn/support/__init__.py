"""Small helpers that every layer shares: floats, arrays, memory, optional extras and checked values."""
