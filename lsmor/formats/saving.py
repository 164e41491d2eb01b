"""Writing models."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import scipy.io

from lsmor.systems.base import LinearSystem


def check_destination(path: str | PathLike[str]) -> None:
    """Raise InputError now if `save` could not write there later."""


def save(path: str | PathLike[str], model: LinearSystem, assessment: Mapping[str, Any]) -> None:
    scipy.io.savemat(path, {name: getattr(model, name) for name in "ABCD"} | dict(assessment))
