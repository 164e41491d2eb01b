"""A result in a few lines of text."""

from collections.abc import Mapping

from lsmor.reduction.result import Result

KIND_WORDS = {
    "bound": "a proved bound",
    "estimate": "an estimate, checked against the full model",
    "sampled": "sampled; the true error may be larger",
}


def verdict(result: Result) -> str:
    error = result.error
    band = f" from {error.band[0]:g} to {error.band[1]:g} rad/s" if error.band else ""
    stability = "stable" if result.stable else "NOT STABLE"
    lines = [
        f"order     {result.order}, {stability}, by the method {result.method}",
        f"error     {error.value:.2e} of the peak gain{band} ({KIND_WORDS[error.kind]})",
        f"cost      {result.seconds:.2f} s, {result.factorizations} factorizations",
    ]
    return "\n".join(lines if result.met else ["THE REQUEST WAS NOT MET", *lines])


def timing_table(timings: Mapping[str, float]) -> str:
    total = sum(timings.values())
    rows = [f"{name:<14}{seconds:9.2f} s{seconds / total:6.0%}" for name, seconds in timings.items()]
    return "\n".join([*rows, f"{'total':<14}{total:9.2f} s"])
