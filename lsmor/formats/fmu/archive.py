"""The .fmu file: a zip of the description, the C source and, where a compiler is at hand, a binary."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from importlib import resources
from pathlib import Path

from lsmor import telemetry
from lsmor.atomic import replacing
from lsmor.formats.fmu.description import description
from lsmor.formats.fmu.equations import Equations

_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_COMPILERS, _COMPILE_SECONDS = ("cc", "gcc", "clang"), 600


def write_fmu(path: Path, equations: Equations, remark: str) -> None:
    identifier = "lsmor_" + re.sub(r"\W", "_", path.stem[:60], flags=re.ASCII)
    # The same equations always get the same identity, and others another.
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, equations.header(''))}}}"
    sources = {
        "unit.c": (resources.files(__package__) / "unit.c").read_text(),
        "model.h": equations.header(guid),
    }
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("modelDescription.xml", description(equations, path.stem, identifier, guid, remark))
        for name, text in sources.items():
            archive.writestr(f"sources/{name}", text)
        if binary := _compiled(sources):
            system, suffix = _PLATFORMS[sys.platform]
            archive.writestr(
                f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{identifier}{suffix}", binary
            )


def _compiled(sources: dict[str, str]) -> bytes | None:
    compiler = (
        shlex.split(os.environ.get("CC", "")) or [name for name in _COMPILERS if shutil.which(name)][:1]
    )
    cause = "no C compiler was found"
    if compiler and sys.platform in _PLATFORMS:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in sources.items():
                Path(folder, name).write_text(text)
            command = [*compiler, "-O2", "-shared", "-fPIC", "-o", "unit.bin", "unit.c"]
            try:
                subprocess.run(command, cwd=folder, check=True, capture_output=True, timeout=_COMPILE_SECONDS)
                return Path(folder, "unit.bin").read_bytes()
            except (OSError, subprocess.SubprocessError):
                cause = f"the compiler {compiler[0]} failed"
    telemetry.note(
        f"the FMU holds C source but no binary, since {cause}: `fmpy compile` or the simulator can build one"
    )
    return None
