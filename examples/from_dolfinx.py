"""Reduce a DOLFINx heat model on its own distributed PETSc matrices. Nothing is gathered.

LSMOR_ENV=.env-dolfinx LSMOR_ENV_FILE=examples/dolfinx.yml \
    scripts/run mpirun -n 3 python examples/from_dolfinx.py
"""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from mpi4py import MPI
from petsc4py import PETSc

import lsmor

domain = mesh.create_unit_square(MPI.COMM_WORLD, 150, 150)
space = fem.functionspace(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
wall = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0)), space)


def matrix(form):
    assembled = petsc.assemble_matrix(fem.form(form), bcs=[wall])
    assembled.assemble()
    return assembled


def vector(weight):
    assembled = petsc.assemble_vector(fem.form(weight * v * ufl.dx))
    assembled.ghostUpdate(addv=PETSc.InsertMode.ADD, mode=PETSc.ScatterMode.REVERSE)
    petsc.set_bc(assembled, [wall])
    return assembled


A, E = matrix(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx), matrix(u * v * ufl.dx)
A.scale(-1)
system = lsmor.System(A, vector(fem.Constant(domain, 1.0)), vector(x[0]), E=E)
result = lsmor.reduce(system, tol=1e-6)

# The steady state, lifted into a DOLFINx function: each rank gets its own rows.
steady, field = np.linalg.solve(-result.model.A, result.model.B[:, 0]), fem.Function(space)
field.x.array[: A.getLocalSize()[0]] = result.lift(steady)
field.x.scatter_forward()
exact = x[0] - x[0] ** 2 / 2
distance = domain.comm.allreduce(fem.assemble_scalar(fem.form((field - exact) ** 2 * ufl.dx))) ** 0.5

if domain.comm.rank == 0:
    print(
        f"{system.order} unknowns -> {result.order} states, "
        f"error {result.error.value:.1e} ({result.error.kind})"
    )
    print(f"static gain {(result.model.C @ steady).item():.6f}, exactly 5/24 = {5 / 24:.6f}")
    print(f"the lifted field is within {distance:.1e} of the exact one")
