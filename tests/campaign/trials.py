"""A trial draws a case and a request from a family, reduces the case, and has the oracle judge the result."""

import signal
import time
import traceback
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import lsmor
from tests.campaign import (
    coupled_families,
    descriptor_families,
    families,
    further_families,
    interface_families,
    parametric,
    undamped,
)
from tests.campaign.oracle import judge

# Each of these modules has its FAMILIES and its draw_request.
SOURCES = (
    *(families, further_families, descriptor_families, coupled_families, interface_families),
    *(parametric, undamped),
)
FAMILIES = {name: family for source in SOURCES for name, family in source.FAMILIES.items()}
OUTCOMES = ("true", "false", "not met", "refusal", "crash", "timeout")
# This tolerance and looser ones are expected to be met. A tighter one may be honestly given up.
TIGHTEST_EXPECTED = 1e-8


class Timeout(BaseException):
    """The time is up. This is no Exception, so that no handler in the code under test takes it."""


def build(family, seed):
    """Return the case and the request of a trial."""
    rng = np.random.default_rng([seed, *family.encode()])
    source = next(source for source in SOURCES if family in source.FAMILIES)
    case = source.FAMILIES[family](rng)
    return case, source.draw_request(rng, family, case)


def is_expected_to_be_met(request):
    return request.get("tol", 0) >= TIGHTEST_EXPECTED


def as_system(case):
    if isinstance(case, parametric.Case):
        return case.family
    if len(case.terms) == 3:
        K, damping, M = case.terms
        return lsmor.SecondOrderSystem(M, K, case.B, case.C, damping)
    A, E = -case.terms[0], case.terms[1]
    if not case.as_operators:
        return lsmor.System(A, case.B, case.C, E=E, dt=case.dt)

    @cache
    def factor(s):
        return splu(sp.csc_array(s * E - A, dtype=complex))

    def solve(s, b, trans="N"):
        x = factor(s).solve(b.astype(complex), trans)
        return x if np.iscomplexobj(b) or np.imag(s) else x.real

    return lsmor.System.from_operators(
        A, case.B, case.C, E=E, solve=solve, solve_transpose=partial(solve, trans="T")
    )


def best_result(system, **request):
    """Return the result of `reduce`, even if it does not meet the request. Raise if there is none."""
    try:
        return lsmor.reduce(system, **request)
    except lsmor.ConvergenceError as failure:
        if failure.result is None:
            raise
        return failure.result


@contextmanager
def cpu_limit(seconds):
    """Raise Timeout in the block after this much CPU time. With None, no timer is set."""
    if seconds is None:
        yield
        return

    def ring(*_):
        raise Timeout

    previous = signal.signal(signal.SIGPROF, ring)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def run_trial(family, seed, seconds=None):
    """Return the record of a trial, whose "outcome" is one of OUTCOMES. `seconds` limits the reduction."""
    case, request = build(family, seed)
    start, ending = time.process_time(), None
    try:
        with cpu_limit(seconds):
            result = best_result(as_system(case), **request)
    except Timeout:
        ending = {"outcome": "timeout"}
    except lsmor.ConvergenceError as failure:
        ending = {"outcome": "not met", "message": str(failure)}
    except lsmor.LsmorError as failure:
        ending = {"outcome": "refusal", "message": str(failure)}
    except Exception:
        ending = {"outcome": "crash", "message": traceback.format_exc()[-900:]}
    spent = time.process_time() - start
    record = {"family": family, "seed": seed, "info": case.info, "asked": request, "seconds": spent}
    oracle = {parametric.Case: parametric.judge, undamped.Case: undamped.judge}.get(type(case), judge)
    return record | (ending or oracle(case, request, result))
