"""The paper's example in a cube: the equation and the saddle of heat2d.py, in 3D."""

from mpi4py import MPI

import common
import dolfinx
from heat2d import problem

import stoc_dolfinx as stoc

if __name__ == "__main__":
    args = common.parse(common.parser(__doc__, size=16, steps=40, regularization=1e-3))
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_WORLD, *[args.size] * 3)
    solution = stoc.solve(problem(mesh, args.steps, args.regularization), method=args.method)
    common.report(solution, args.output / "heat3d")
