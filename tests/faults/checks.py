"""Assertions on reductions, measured by the oracle of the campaign."""

import numpy as np

from tests.campaign.oracle import Response, judge
from tests.campaign.trials import as_system, best_result


def assert_truly_met(case, tol=1e-4, **request):
    """Reduce the case, assert that the tolerance is met and that no claim is false, and return the result."""
    request["tol"] = tol
    result = best_result(as_system(case), **request)
    verdict = judge(case, request, result)
    assert verdict["outcome"] == "true", str(verdict)
    return result


def assert_each_output_within(case, result, frequencies, share):
    """Assert that no output is off by more than this share of its own peak. None is exempt."""
    full, reduced = (
        Response.of_case(case).sweep(frequencies),
        Response.of_model(result.model).sweep(frequencies),
    )
    errors = abs(full - reduced).max(axis=(0, 2)) / abs(full).max(axis=(0, 2))
    assert errors.max() <= share, f"the outputs are off by {errors} of their own peaks"


def assert_close(got, right, tol):
    """Assert that no entry is off by more than `tol` of the largest right one."""
    close = np.allclose(got, right, rtol=0, atol=tol * np.abs(right).max())
    assert close, f"got {np.ravel(got)[:4]} for {np.ravel(right)[:4]}"
