"""Reduce a built-in finite-element model, and check the result against the full one."""

import argparse
from time import perf_counter

import numpy as np

from lsmor import telemetry
from lsmor.analysis.frequency import frequency_response
from lsmor.cli import options
from lsmor.cli.console import Console
from lsmor.dense.response import spectral_norms
from lsmor.gallery.structured import heat2d
from lsmor.reduction.reduce import reduce
from lsmor.report.text import timing_table, verdict

_SIDE, _PORTS = 240, 2
_FREQUENCIES = np.array([0, 1e2, 1e3, 1e4])


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--tol", type=float, help="the error allowed, relative to the peak gain (default 1e-4)"
    )
    options.add_backend(parser)


def run(args: argparse.Namespace, console: Console) -> None:
    system = heat2d(_SIDE, ports=_PORTS, comm=console.comm)
    model = f"heat conduction in a plate: {system.order} unknowns, {_PORTS} heaters, {_PORTS} sensors"
    telemetry.progress(model)
    result = reduce(system, tol=args.tol, backend=args.backend)

    telemetry.progress(f"solving the full model at {len(_FREQUENCIES)} frequencies")
    start = perf_counter()
    full = frequency_response(system, _FREQUENCIES, backend=args.backend)
    middle = perf_counter()
    reduced = frequency_response(result._system, _FREQUENCIES)
    speedup = (middle - start) / (perf_counter() - middle)
    measured = spectral_norms(full - reduced).max() / spectral_norms(full).max()

    lines = [
        f"model     {model}",
        verdict(result),
        f"measured  {measured:.2e} against the full model, at {len(_FREQUENCIES)} frequencies",
        f"speed     the small model answered {speedup:,.0f} times faster",
        *(["", timing_table(result.timings)] if args.verbose else []),
    ]
    figures = {"unknowns": system.order, "measured_error": measured, "speedup": speedup}
    console.show(result.summary() | figures, "\n".join(lines))
