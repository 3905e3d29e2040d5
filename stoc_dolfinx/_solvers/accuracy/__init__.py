"""The loop that refines grids until the cost is that of the real problem."""
