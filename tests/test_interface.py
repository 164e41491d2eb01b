"""The public interface, line by line. A release may add lines to interface.txt, and may never take one away.

To add the new ones: scripts/run python -m tests.test_interface > tests/interface.txt
"""

import contextlib
import dataclasses
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np

import lsmor
from lsmor.cli.main import build_parser, main
from lsmor.methods.registry import all_methods

PINNED = Path(__file__).with_name("interface.txt")


def parameters(name, function, skipped=()):
    yield f"{name}()"
    shown = (p for p in inspect.signature(function).parameters.values() if p.name not in ("self", *skipped))
    for position, parameter in enumerate(shown):
        place = {parameter.KEYWORD_ONLY: "keyword", parameter.VAR_KEYWORD: "keywords"}.get(
            parameter.kind, position
        )
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        yield f"{name}({place}: {parameter.name}{default})"


def of_class(name, kind):
    yield f"{name}: class"
    bases = [base for base in kind.__mro__ if base.__module__.startswith("lsmor")]
    if (
        "__init__" in vars(kind)
        and not dataclasses.is_dataclass(kind)
        and kind.__module__.startswith("lsmor.systems")
    ):
        yield from parameters(name, kind)
    for member in sorted(
        {member for base in bases for member in (*vars(base), *inspect.get_annotations(base))}
    ):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield from (
                parameters(f"{name}.{member}", value) if inspect.isroutine(value) else [f"{name}.{member}"]
            )


def of_module(module):
    for short in module.__all__:
        name, value = f"{module.__name__}.{short}", getattr(module, short)
        if inspect.ismodule(value):
            yield from of_module(value)
        elif inspect.isclass(value):
            yield from of_class(name, value)
        else:
            yield from parameters(name, value) if callable(value) else [name]


def of_commands():
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions:
            for flag in action.option_strings or [action.metavar]:
                yield f"lsmor {command} {flag}: {action.nargs if action.nargs is not None else 1} value(s)"
                yield from (f"lsmor {command} {flag} {choice}" for choice in action.choices or ())


def keys(prefix, value):
    for key, item in value.items():
        yield f"{prefix}.{key}"
        yield from keys(f"{prefix}.{key}", item) if isinstance(item, dict) and key != "timings" else ()


def of_json():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        lsmor.save("m.h5", lsmor.gallery.heat2d(7, ports=1))
        np.savetxt("h.csv", [(w, 1 / (1 + w * w), -w / (1 + w * w)) for w in (1, 2, 3, 4)], delimiter=",")
        lines = "reduce m.h5 -o r.mat", "inspect m.h5", "compare m.h5 r.mat", "simulate r.mat --end 1"
        for line in (
            *lines,
            "fit h.csv -o f.mat",
            "convert m.h5 -o m.npz",
            "demo --tol 0.1",
            "project m.h5 -o p.h5",
        ):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*line.split(), "--json", "--quiet"]) == 0
            yield from keys(f"lsmor {line.split()[0]} --json ", json.loads(printed.getvalue()))


def interface():
    methods = (parameters(f"method {name}", run, ["job"]) for name, run in all_methods().items())
    return [*of_module(lsmor), *(line for lines in methods for line in lines), *of_commands(), *of_json()]


def test_nothing_pinned_is_gone_and_nothing_new_is_unpinned():
    now, pinned = set(interface()), set(PINNED.read_text().splitlines())
    assert not pinned - now, "programs written against a release rely on these"
    assert not now - pinned, "these become promises: add them to interface.txt, or make them private"


def test_the_manual_names_every_public_name_and_flag():
    manual = "".join(page.read_text() for page in (PINNED.parents[1] / "docs").glob("*.md"))
    modules = [lsmor, *(value for value in map(vars(lsmor).get, lsmor.__all__) if inspect.ismodule(value))]
    flags = {line.split()[2].rstrip(":") for line in of_commands() if " --" in line} - {"--help"}
    names = {name for module in modules for name in module.__all__} | flags | set(all_methods())
    assert sorted(name for name in names if name not in manual) == []


if __name__ == "__main__":
    print("\n".join(interface()))
