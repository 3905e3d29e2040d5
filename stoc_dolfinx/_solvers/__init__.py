"""The optimality system, its preconditioners, and the methods that solve it."""
