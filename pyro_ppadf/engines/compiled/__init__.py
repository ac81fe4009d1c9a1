"""The numba engine, which makes the same moves one trial at a time, and has its own adjoint."""
