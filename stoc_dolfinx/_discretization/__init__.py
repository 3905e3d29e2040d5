"""From a stated problem to matrices and loads."""
