"""The reduced model: a basis, the system projected on it, and its exact solvers."""
