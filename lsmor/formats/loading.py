"""Reading models."""

from os import PathLike
from typing import Any

import scipy.io

from lsmor.systems.base import LinearSystem
from lsmor.systems.first_order import System


def load(path: str | PathLike[str], *, comm: Any = None) -> LinearSystem:
    stored = scipy.io.loadmat(path)
    return System(**{name: stored[name] for name in "ABCDE" if name in stored})._spread(comm)
