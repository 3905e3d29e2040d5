"""One linear-quadratic problem: by Krylov methods, directly, or on the reduced model."""
