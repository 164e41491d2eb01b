"""From a meshed package to its Zth curves, a Cauer network, and an FMU whose cooling can be changed."""

import numpy as np
import skfem
from skfem.helpers import dot, grad
from skfem.models import mass

import lsmor
from lsmor import thermal

# A copper plate of 12 x 12 x 1 mm carries two silicon dies in mould. The cells are finest at the dies.
MM = 1e-3
across, up = np.linspace(0, 12, 7) * MM, np.array([0, 0.6, 1, 1.1, 1.2, 1.3, 1.5, 2.3]) * MM
basis = skfem.Basis(skfem.MeshHex.init_tensor(across, across, up), skfem.ElementHex1())
x, y, z = basis.global_coordinates().value / MM
dies = [(abs(x - middle) < 1) & (abs(y - 6) < 2) & (z > 1) & (z < 1.3) for middle in (3, 9)]
materials = [z < 1, dies[0] | dies[1]]

conduction = skfem.BilinearForm(lambda u, v, w: w.k * dot(grad(u), grad(v)))
K = conduction.assemble(basis, k=np.select(materials, [390, 130], 0.7))
E = skfem.BilinearForm(lambda u, v, w: w.c * u * v).assemble(
    basis, c=np.select(materials, [3.45e6, 1.65e6], 1.7e6)
)
B = np.column_stack([skfem.LinearForm(lambda v, w: w.die * v).assemble(basis, die=1.0 * die) for die in dies])
B /= B.sum(axis=0)  # one watt into each die, and its mean temperature out
films = {
    name: mass.assemble(basis.boundary(lambda point, height=height: np.isclose(point[2], height)))
    for name, height in (("bottom", up[0]), ("top", up[-1]))
}

body = lsmor.System(-K, B, B.T, E=E, input_names=["P1", "P2"], output_names=["T1", "T2"])
family = thermal.with_films(body, films, {"bottom": (100, 2e4), "top": (5, 100)})
result = lsmor.reduce(family, tol=1e-3, band=thermal.band_of(1e-6, 100), per="frequency")
print(result)
result.save("package.fmu")

on_cold_plate, times = result.at(bottom=8000, top=10), np.geomspace(1e-6, 100, 81)
lsmor.report.plot_zth(on_cold_plate, times, ports=2).savefig("zth.png")
thermal.cauer(on_cold_plate, input="P1").save("die.cir")

steady = B[:, 0] @ skfem.solve(K + 8000 * films["bottom"] + 10 * films["top"], B[:, 0])
print(f"Rth is {thermal.zth(on_cold_plate, times)[-1, 0, 0]:.4f} K/W, and {steady:.4f} in the full model")
