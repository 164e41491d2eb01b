"""Ordinary models that are easy to reduce wrongly. Each is a Case, which the oracle can measure."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks import field_models
from tests.campaign.families import Case, hermite_beam, ladder, second_difference
from tests.support.needs import need


def amplifier_between_ladders(big):
    """A transconductance joins two RC ladders, the second of which has one capacitor of this size."""
    K = sp.block_diag([ladder(350)] * 2).tolil()
    K[350, 349] = -0.01
    capacitors = np.full(700, 1e-15)
    capacitors[525] = big
    return Case([K, sp.diags_array(capacitors)], np.eye(700, 1), np.eye(700)[[0, -1]], (1e-5 / big, 1e17))


def cantilever(count):
    """Return M, K, the force at the tip and the first frequency of 1 m of steel in Hermite elements."""
    EI, rho = 2e11 / 50**4 / 12, 7800 / 50**2
    M, K = hermite_beam(count, 1 / count, EI, rho)
    return M[2:, 2:], K[2:, 2:], np.eye(2 * count, 1, 2 - 2 * count), 1.8751041**2 * np.sqrt(EI / rho)


def damped_cantilever(count, zeta):
    M, K, tip, w = cantilever(count)
    M, K, peaks = M.toarray(), K.toarray(), w * (1 + zeta * np.linspace(-0.5, 0.5, 5))
    return Case([K, zeta * (w * M + K / (17.5 * w)), M], tip, tip.T, (w / 100, w * 1e4), peaks=peaks)


def pendulum_with_fast_actuator():
    """An inverted pendulum, with poles at 3.13 and -3.13, is driven through a pole at -1e8."""
    A = np.array([[0, 1, 0], [9.81, 0, 1], [0, 0, -1e8]])
    return Case([-A, np.eye(3)], [[0], [0], [1e8]], np.eye(1, 3), (0.1, 1), stable=False)


def ladder_with_large_capacitor():
    capacitors = np.geomspace(1e-15, 1e-12, 200)
    capacitors[100] = 1e-3
    return Case([ladder(200), sp.diags_array(capacitors)], np.eye(200, 1), np.eye(1, 200), (1e-2, 1e17))


def rod_with_reaction_flux(penalty):
    """A penalty holds one end of a rod, and the second output is the heat that flows out there."""
    K = second_difference(800).tolil()
    K[-1, -1], K[0, 0] = 1, 2 + penalty
    C = np.vstack([np.eye(1, 800, 500) / 400, penalty * np.eye(1, 800)])
    return Case([K, sp.eye_array(800)], np.eye(800, 1, -400), C, (1e-7, 1e3))


def sensor_in_si_units():
    """A fast sensor reads a resonator. Its row looks like that of a penalty."""
    A = np.array([[0, 1, 0], [-1e6, -10, 0], [1e-9, 0, -1e6]])
    return Case([-A, np.eye(3)], [[0], [1e9], [0]], [[0, 0, 1e12]], (1, 1e8), peaks=[1e3])


def _with_amplifier(A):
    """Append two algebraic unknowns to 600 states, the first 1e20 times the second. Return A and E."""
    amplifier = np.array([[-1, 1e20], [0, -1]])
    return sp.block_diag([A, amplifier]).tolil(), sp.diags_array(1.0 * (np.arange(602) < 600))


def feedback_through_1e20():
    """A chain feeds back on itself through the gains 1e-20 and 1e20. Its static gain is 0.714556."""
    A, E = _with_amplifier(sp.diags_array([1.2, -2.1, 0.8], offsets=[-1, 0, 1], shape=(600, 600)))
    A[601, 0], A[1, 600] = 1e-20, 0.05
    return Case([-A, E], np.eye(602, 1), np.eye(1, 602), (1e-3, 1e3))


def unread_gain_of_1e20():
    """Two of 300 oscillators feed a gain of 1e20 that no output reads. The static gain is 1454.937."""
    oscillators = [np.array([[-0.1 - 0.01 * i, 5 + i], [-0.2, -1]]) for i in range(300)]
    A, E = _with_amplifier(sp.block_diag([*map(sp.csr_array, oscillators)]))
    A[601, [0, 2]] = 1
    B = E @ np.ones((602, 1))
    return Case([-A, E], B, B.T, (1e-3, 1e3))


def weakly_excited_flutter():
    """The port of a heat model reaches the poles 0.1 + 0.7i and 0.1 - 0.7i with a residue near 1e-8."""
    A = sp.block_diag([-second_difference(800) - 0.1 * sp.eye_array(800), [[0.1, 0.7], [-0.7, 0.1]]])
    B = np.eye(802, 1) + 1e-4 * np.eye(802, 1, -800)
    return Case([-A, sp.eye_array(802)], B, B.T, (1e-3, 1e3), peaks=[0.7], stable=False)


def slow_reservoir():
    """A pole at -1e-10 with a static gain of 1 lies beside two coupled rods."""
    heat = second_difference(400) + 0.1 * sp.eye_array(400)
    K = sp.block_diag([sp.block_array([[heat, None], [-sp.eye_array(400), heat]]), [[1e-10]]])
    B, C = np.eye(801, 1), np.eye(1, 801, 400)
    B[-1] = C[0, -1] = 1e-5
    return Case([K, sp.eye_array(801)], B, C, (1e-12, 1e3))


def block_in_metres_and_pascals():
    """The second output of a steel block is 1e12 times the first, as a stress is beside a displacement."""
    block = field_models.block(5, ports=2)
    return Case(
        [block["K"], block["damping"], block["M"]], block["B"], block["C"] * [[1], [1e12]], (1e2, 5e4)
    )


def upwind_transport(peclet):
    wind = 700 * sp.diags_array([-1.0, 1], offsets=[-1, 0], shape=(700, 700))
    K = second_difference(700) * 700**2 / peclet + wind
    return Case([K, sp.eye_array(700)], np.eye(700, 1, -70), np.eye(1, 700, 630), (1e-2, 1e5))


def central_transport(peclet):
    wind = 60 * sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(60, 60))
    K = sp.kronsum(second_difference(60) * 3600 / peclet + wind, second_difference(12) * 10 / peclet)
    return Case([K, sp.eye_array(720)], np.eye(720, 1, -370), np.eye(1, 720, 410), (1e-2, 6e3))


def package_on_a_cold_plate(penalty):
    """The last input is the temperature of the bottom of a power module, which a penalty imposes."""
    package = field_models.package(12, films=(0, 0, 0))
    bottom = penalty * (field_models.package_grid(12).points[:, 2] == 0)
    terms = [sp.diags_array(bottom) - package["A"], package["E"]]
    return Case(terms, np.column_stack([package["B"], bottom]), package["C"], (1e-2, 1e7))


def column_with_thermal_drift():
    """Two heaters warm an iron column. The outputs are the drift of its tip in metres, and a temperature."""
    need("skfem")
    import skfem
    from skfem.helpers import div, dot, grad
    from skfem.models.elasticity import lame_parameters, linear_elasticity

    mesh = skfem.MeshHex.init_tensor(np.linspace(0, 0.3, 5), np.linspace(0, 0.3, 5), np.linspace(0, 1.5, 21))
    heat = skfem.Basis(mesh, skfem.ElementHex1(), intorder=2)
    solid = heat.with_element(skfem.ElementVector(skfem.ElementHex1()))
    mass = skfem.BilinearForm(lambda u, v, _: u * v)
    laplace = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
    expansion = skfem.BilinearForm(lambda temperature, v, _: temperature * div(v))
    free = solid.complement_dofs(solid.get_dofs(lambda x: x[2] < 1e-9))
    lame, shear = lame_parameters(120e9, 0.27)
    conductance = 50 * laplace.assemble(heat) + 10 * mass.assemble(
        skfem.FacetBasis(mesh, skfem.ElementHex1())
    )
    stiffness = linear_elasticity(lame, shear).assemble(solid)[free][:, free]
    thermal_load = (3 * lame + 2 * shear) * 11e-6 * expansion.assemble(heat, solid)[free]
    x, y, z = mesh.p
    B = np.array([(x == 0) & (abs(z - 1.2) < 0.1), (y == 0) & (abs(z - 0.3) < 0.1)], float).T
    B /= B.sum(axis=0)
    tip = np.eye(solid.N)[solid.nodal_dofs[:, mesh.p.sum(axis=0).argmax()]][:, free]
    drift = (thermal_load.T @ splu(stiffness.tocsc()).solve(tip.T)).T
    return Case([conductance, 3.6e6 * mass.assemble(heat)], B, np.vstack([drift, B.T[:1]]), (1e-6, 10))
