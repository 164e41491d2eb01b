"""Pictures of a result: matplotlib figures, and one HTML page that holds them all."""

from lsmor.report.page import write_html
from lsmor.report.plots import (
    plot_bode,
    plot_convergence,
    plot_error,
    plot_error_over_ranges,
    plot_hankel_values,
    plot_poles,
    plot_step,
    plot_zth,
)

__all__ = [
    "plot_bode",
    "plot_convergence",
    "plot_error",
    "plot_error_over_ranges",
    "plot_hankel_values",
    "plot_poles",
    "plot_step",
    "plot_zth",
    "write_html",
]
