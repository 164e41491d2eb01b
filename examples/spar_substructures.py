"""From two meshed parts to Nastran superelements, and to the modes of the parts when they are coupled."""

import numpy as np
import scipy.linalg
import skfem
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

import lsmor

# An aluminium spar of 1.2 m is clamped at its root, and is cut at 0.5 m into two parts.
stations, CUT = np.linspace(0, 1.2, 25), 0.5
across, up = np.linspace(0, 0.12, 4), np.linspace(0, 0.05, 3)


def part(first, last):
    """Return the system, with a force and a sensor at its far end, and the place of each unknown."""
    mesh = skfem.MeshHex.init_tensor(
        stations[(stations > first - 1e-9) & (stations < last + 1e-9)], across, up
    )
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementHex1()))
    K = linear_elasticity(*lame_parameters(70e9, 0.33)).assemble(basis)
    M = skfem.BilinearForm(lambda u, v, _: 2700 * dot(u, v)).assemble(basis)
    free = np.flatnonzero(basis.doflocs[0] > 0)
    x, y, z = basis.doflocs[:, free]
    # Both parts number a node by its place in the whole spar, so the nodes on the cut have the same labels.
    nodes = 1 + np.rint(x / 0.05) * 100 + np.rint(y / 0.04) * 10 + np.rint(z / 0.025)
    labels = [f"{node:.0f}:{'xyz'[row % 3]}" for node, row in zip(nodes, free, strict=True)]
    force = 1.0 * ((nodes == nodes.max()) & (free % 3 == 2))[:, None]
    matrices = M[free][:, free], K[free][:, free]
    return lsmor.SecondOrderSystem(*matrices, force, force.T, rayleigh=(5, 2e-6), labels=labels), x


parts = {}
for name, ends in {"inner": (0, CUT), "outer": (CUT, 1.2)}.items():
    system, x = part(*ends)
    cut = np.flatnonzero(np.isclose(x, CUT))
    parts[name] = lsmor.reduce(system, method="craig-bampton", interface=cut, tol=1e-3, band=(0, 8000))
    print(name, parts[name], sep="\n")
    parts[name].save(f"{name}.op4")
    parts[name].save(f"{name}.pch")

spar = lsmor.couple(parts)
squares, modes = scipy.linalg.eigh(spar.model.K, spar.model.M)
first_mode = spar.lift(modes[:, 0])  # the displacements of all nodes, for each part

whole = part(0, 1.2)[0]
exact = np.sort(eigsh(whole.K, 5, whole.M, sigma=0)[0])
print("frequencies in Hz:", (np.sqrt(squares[:5]) / (2 * np.pi)).round(1))
print(f"off by {abs(np.sqrt(squares[:5] / exact) - 1).max():.1e}, with the bound {spar.frequency_error:.1e}")
