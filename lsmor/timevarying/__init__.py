"""A block matrix as a time-varying system, whose product with a vector is cheap."""

from lsmor.timevarying.realization import Realization, realize
from lsmor.timevarying.stages import Stage

__all__ = ["Realization", "Stage", "realize"]
