"""Space-time arrays, Kronecker shells, spatial solvers and sweeps. Knows no PDE."""
