"""Reduce a heat model assembled with scikit-fem, and lift a reduced state back to the mesh."""

import numpy as np
import skfem
from skfem.models import laplace, mass

import lsmor

basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(5), skfem.ElementTriP1())
x, y = basis.doflocs
M, K = mass.assemble(basis), laplace.assemble(basis)
heater, sensor = M @ (x < -0.5), M @ (y < -0.5) / np.sum(M @ (y < -0.5))

# The boundary rows may stay in: lsmor finds them.
cold = basis.get_dofs()
K, M = skfem.enforce(K, M, D=cold)
heater[cold] = 0

system = lsmor.System(-K, heater, sensor, E=M)
result = lsmor.reduce(system, tol=1e-6)
print(
    f"{system.order} unknowns -> {result.order} states, error {result.error.value:.1e} ({result.error.kind})"
)

run = lsmor.analysis.simulate(result.model, np.linspace(0, 3, 31), "step", states=True)
field = result.lift(run.states[:, -1])
steady = skfem.solve(K, heater)
print(f"the final field is within {abs(field - steady).max() / steady.max():.1e} of the steady one")
