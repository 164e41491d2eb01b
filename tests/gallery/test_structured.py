import numpy as np
import pytest

from benchmarks import workloads
from lsmor import gallery
from tests.support.oracles import dense
from tests.support.ranks import whole


@pytest.mark.collective
@pytest.mark.parametrize("name", ["heat2d", "heat3d"])
def test_slices_equal_the_kronecker_assembly(name, comm):
    system, expected = getattr(gallery, name)(7, ports=3, comm=comm), getattr(workloads, name)(7, 3)
    assert comm is None or system.A.shape[0] < system.order
    for ours, theirs in [*((getattr(system, m), expected[m]) for m in "AEB"), (system.C.T, expected["C"].T)]:
        np.testing.assert_allclose(whole(dense(ours), comm), dense(theirs), atol=1e-14)
