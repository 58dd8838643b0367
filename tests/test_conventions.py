"""The layers, light imports, and the public names that are a promise."""

import ast
import dataclasses
import importlib
import inspect
import re

import pytest
from support import ROOT, python

from gpubad._front import cli

PACKAGE = ROOT / "gpubad"
LAYERS = {
    "_common": 0,
    "_backend": 1,
    "_numerics": 2,
    "_spatial": 3,
    "criteria": 3,
    "_engine": 4,
    "_input": 5,
}
FRONT = 6
DEVICE_LIBRARIES = {"torch", "cupy", "numba", "llvmlite", "triton", "array_api_compat"}


def imports(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, file
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_libraries_stay_in_their_layers():
    files = list(PACKAGE.rglob("*.py"))
    assert len(files) > 50
    for file in files:
        home = file.relative_to(PACKAGE).parts[0]
        for name in imports(file):
            library, _, rest = name.partition(".")
            if library == "gpubad":
                assert LAYERS.get(rest.split(".")[0], FRONT) <= LAYERS.get(home, FRONT), (
                    file,
                    name,
                )
            assert library not in DEVICE_LIBRARIES or home in ("_backend", "torch.py"), (file, name)
            assert library != "mne" or LAYERS.get(home, FRONT) >= LAYERS["_input"], (file, name)


def test_import_is_light():
    heavy = {"torch", "cupy", "mne", "numba", "matplotlib", "scipy", "jinja2", "yaml", "tqdm"}
    done = python("-c", "import sys, gpubad; print(*sys.modules)")
    assert "gpubad" in done.stdout.split() and not heavy & set(done.stdout.split())


def signature(function):
    own = inspect.signature(function)
    bare = [parameter.replace(annotation=parameter.empty) for parameter in own.parameters.values()]
    return str(own.replace(parameters=bare, return_annotation=own.empty))


def public_surface():
    made_by_gpubad = (
        "Result",
        "RepairPlan",
        "RobustReference",
        "Simulation",
        "BadSegments",
        "GpubadWarning",
        "CannotRun",
        "Context",
        "Criterion",
    )
    for module_name in ("gpubad", "gpubad.criteria", "gpubad.compat.pyprep", "gpubad.torch"):
        module = importlib.import_module(module_name)
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module_name}.{name}"
            yield path + (
                signature(thing) if callable(thing) and name not in made_by_gpubad else ""
            )
            for owner in getattr(thing, "__mro__", ()):
                if owner.__module__.startswith("gpubad"):
                    for member in {*vars(owner), *vars(owner).get("__annotations__", ())}:
                        value = vars(owner).get(member)
                        if not member.startswith("_") and not (
                            dataclasses.is_dataclass(thing) and name not in made_by_gpubad
                        ):
                            yield f"{path}.{member}" + (
                                signature(value) if inspect.isfunction(value) else ""
                            )
    commands = next(action for action in cli._parser()._actions if action.choices).choices
    for command, parser in commands.items():
        yield f"gpubad {command} " + " ".join(
            sorted(flag for action in parser._actions for flag in action.option_strings)
        )
    yield "trial options: " + " ".join(
        importlib.import_module("gpubad._front.trials").TrialOptions.__annotations__
    )


def test_public_names_and_signatures_are_pinned(torch):
    """Add to the file when the surface grows. Changing or removing a line breaks users."""
    assert (
        sorted(set(public_surface()))
        == (ROOT / "tests" / "data" / "public-api.txt").read_text().splitlines()
    )


@pytest.mark.parametrize("module", ["gpubad", "gpubad.criteria"])
def test_every_public_name_is_in_the_reference(module):
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [
        name
        for name in importlib.import_module(module).__all__
        if not re.search(rf"`(\w+\.)*{name}\b", reference)
    ] == []
