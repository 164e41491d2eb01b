"""From an extracted RC netlist to a small one with the same pins, and both in ngspice."""

import subprocess
from pathlib import Path

import numpy as np

import lsmor

# Three wires of 400 segments run side by side. None has a path to ground but through its capacitors.
cards = [".subckt bus a0 b0 c0 a400 b400 c400"]
for k in range(400):
    for wire in "abc":
        cards += [f"R{wire}{k} {wire}{k} {wire}{k + 1} 1.5", f"C{wire}{k} {wire}{k + 1} 0 0.4f"]
    cards += [f"Cab{k} a{k + 1} b{k + 1} 0.3f", f"Cbc{k} b{k + 1} c{k + 1} 0.3f"]
Path("bus.cir").write_text("\n".join([*cards, ".ends", ""]))

result = lsmor.reduce(lsmor.load("bus.cir"), method="pact", tol=1e-3, band=(0, 2 * np.pi * 10e9))
print(result)
result.save("small_bus.cir")


def far_ends(name):
    """The middle wire switches, and the drivers of the others hold them low."""
    Path("bench.sp").write_text(f"""crosstalk
.include {name}.cir
X1 a b c fa fb fc {name}
V1 s 0 pwl(0 0 0.1n 0 0.2n 1)
Ra a 0 200
Rb b s 200
Rc c 0 200
.control
tran 2p 2n
linearize
wrdata {name}.out fa fb
quit
.endc
.end
""")
    subprocess.run(["ngspice", "-b", "bench.sp"], check=True, capture_output=True)
    return np.loadtxt(f"{name}.out")[:, 1::2]


full, small = far_ends("bus"), far_ends("small_bus")
print(
    f"crosstalk peaks at {full[:, 0].max():.3f} V, and the two agree within {abs(full - small).max():.1e} V"
)
