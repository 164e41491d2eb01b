"""The files that a command writes: checked before the long work, and written independently of each other."""

import argparse
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from lsmor.atomic import check_writable
from lsmor.checkpoints.folder import own_files
from lsmor.cli.console import Console
from lsmor.errors import InputError, LsmorError
from lsmor.formats.saving import check_destination, files_of
from lsmor.formats.sets import may_be_member, would_join


class Destinations:
    """A command's outputs. Its methods are collective.

    Args:
        args: The command's arguments, for the inputs that they name and the folder of a checkpoint.
        console: The command's console, which knows the files that have been read.
        models: Where a model goes. The suffix chooses the format, which may have several files.
        others: Any further files. None stands for a flag that was not given.
        is_parametric: Whether the flags show already that the model has parameters.
    """

    def __init__(
        self,
        args: argparse.Namespace,
        console: Console,
        models: Iterable[str | None] = (),
        others: Iterable[str | None] = (),
        is_parametric: bool = False,
    ) -> None:
        self._args, self._console = args, console
        self._models, self._others = ([path for path in paths if path] for paths in (models, others))
        self._failures: list[Exception] = []
        self.saved: list[str] = []
        self.check(is_parametric=is_parametric)

    def add(self, others: Iterable[str]) -> None:
        """Check further files, whose names only the result has shown."""
        self._others += others
        self.check()

    def check(self, dt: float | None = None, is_parametric: bool = False) -> None:
        """Raise InputError if a file cannot be written, or would replace an input or another output.

        Call it again after reading, since only then are the members of a set and included files known.
        """
        self._console.space.agree(self._check, dt, is_parametric)

    def write(self, path: str, writer: Callable[..., object], *args: Any, **options: Any) -> None:
        """Call `writer(path, ...)`, which must be collective. A failure waits for `raise_failures`."""
        try:
            writer(path, *args, **options)
        except (OSError, LsmorError) as failure:
            self._failures.append(failure)
        else:
            self.saved.append(path)

    def write_on_root(self, path: str, writer: Callable[..., object], *args: Any) -> None:
        self.write(path, lambda path: self._console.space.agree(writer, path, *args))

    def saved_line(self) -> str:
        return f"saved     {', '.join(self.saved) or 'nothing'}"

    def raise_failures(self) -> None:
        """Raise one error that names every file that was not written, if there is any."""
        if self._failures:
            is_bad_input = all(isinstance(failure, InputError) for failure in self._failures)
            raise (InputError if is_bad_input else LsmorError)("; ".join(map(str, self._failures)))

    def _check(self, dt: float | None, is_parametric: bool) -> None:
        for path in self._models:
            check_destination(path, dt, is_parametric)
        for path in self._others:
            check_writable(path)
        files = [(path, file) for path in dict.fromkeys(self._models) for file in files_of(path)]
        files += [(path, Path(path).expanduser()) for path in self._others]
        if folder := getattr(self._args, "checkpoint", None):
            files += [(f"--checkpoint {folder}", file) for file in own_files(Path(folder).expanduser())]
        named = [(path, Path(path).expanduser()) for path in self._models]
        _check_inputs_stay([*named, *files], {*_named_inputs(self._args), *self._console.files_read})
        owners: dict[object, str] = {}
        for path, file in files:
            if (key := _identity(file)) in owners:
                raise InputError(f"{owners[key]} and {path} would both write {file}: give each its own name")
            owners[key] = path


def _named_inputs(args: argparse.Namespace) -> list[Path]:
    """Return the inputs that are known before anything is read, so that the commonest slip shows at once."""
    names = [*map(vars(args).get, ("model", "samples")), *dict(getattr(args, "matrix", ())).values()]
    names += [matrix.removeprefix("-") for _, matrix in getattr(args, "terms", ())]
    return [path for name in names if name and (path := Path(name).expanduser()).is_file()]


def _check_inputs_stay(files: list[tuple[str, Path]], inputs: set[Path]) -> None:
    identities = {_identity(path) for path in inputs if path.is_file()}
    # Each test lists a folder, and a netlist may include thousands of files.
    matrices = set(filter(may_be_member, inputs))
    members = [path for path in matrices if any(would_join(other, path) for other in matrices - {path})]
    for path, file in files:
        subject = path if file == Path(path).expanduser() else f"{file}, which {path} stands for,"
        if _identity(file) in identities:
            raise InputError(
                f"{subject} is the model itself or another input: name another file for the result"
            )
        if member := next((member for member in members if would_join(file, member)), None):
            raise InputError(f"{subject} would become part of the model in {member}: choose another name")


def _identity(path: Path) -> object:
    """Return a key that all names of a file share, also through links or in another letter case."""
    try:
        status = path.stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
