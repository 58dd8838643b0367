"""The layers, light imports, and the public names that are a promise."""

import ast
import dataclasses
import graphlib
import importlib
import inspect
import pickle
import re

import pytest
from support import ROOT, faulty, python, run

import gpubad
from gpubad import _cli as cli

PACKAGE = ROOT / "gpubad"
# Lowest first. A package imports only from those before it, so none can form a circle.
FLOORS = {
    "common": ["_common"],
    "backend": ["_backend"],
    "numerics": ["_numerics"],
    "science": ["_spatial", "criteria"],
    "engine": ["_engine"],
    "files": ["_input", "_output"],
    "jobs": ["_simulate", "_report", "_detect", "_repair", "_streaming", "_live", "_trials"],
    "entry": ["_cohort", "_cli", "torch", "compat", "__init__.py", "__main__.py"],
}
ORDER = [package for floor in FLOORS.values() for package in floor]
DEVICE_LIBRARIES = {"torch", "cupy", "llvmlite", "triton", "array_api_compat"}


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
                assert ORDER.index(rest.split(".")[0]) <= ORDER.index(home), (file, name)
            assert library not in DEVICE_LIBRARIES or home in ("_backend", "torch"), (file, name)
            is_inside = name.startswith("gpubad.criteria._auto.") and name.count(".") > 3
            assert not is_inside or "_auto" in file.parts, (file, name)
            assert library != "mne" or ORDER.index(home) >= ORDER.index("_input"), (file, name)


def test_modules_import_each_other_in_no_circle():
    files = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts): file
        for file in PACKAGE.rglob("*.py")
    }
    needs = {
        module: {own for name in imports(file) for own in (name, name.rpartition(".")[0])}
        & files.keys()
        for module, file in files.items()
    }
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) == len(files)


def test_no_package_reaches_into_the_private_attributes_of_another():
    foreign = {
        "_data",
        "_replace",
        "_make",
        "_asdict",
        "_getframe",
        "_exit",
    }  # MNE's and Python's own
    foreign |= {"_raw_extras", "_filenames", "_unlock"}
    for package in (path for path in PACKAGE.iterdir() if path.is_dir()):
        text = "".join(f.read_text() for kind in ("*.py", "*.html") for f in package.rglob(kind))
        text = re.sub(r"gpubad[\w.]*", "", text)
        for name in set(re.findall(r"(?<!self)\.(_[a-z]\w*)", text)) - foreign:
            assert re.search(rf"(def |self\.| {{4}}){name}\b", text), (package.name, name)


def test_nothing_sets_the_log_level_or_the_warning_filters_of_the_whole_process():
    pattern = r"verbose=\S*[\"FT]|use_log_level\(|catch_logging\(|catch_warnings\(|simplefilter\("
    assert [file for file in PACKAGE.rglob("*.py") if re.search(pattern, file.read_text())] == []


@pytest.mark.parametrize("module", ["gpubad", "gpubad.criteria", "gpubad.torch"])
def test_public_names_report_their_public_module(module):
    found = pytest.importorskip(module, exc_type=ImportError)
    things = [getattr(found, name) for name in found.__all__]
    assert {thing.__module__ for thing in things if callable(thing)} == {module}


def test_pickles_show_no_private_path():
    result = run(faulty())
    kept = [result, gpubad.plan_repair(result), faulty(), gpubad.criteria.Ransac(), gpubad.detect]
    assert b"gpubad._" not in pickle.dumps(kept) and b"criteria._" not in pickle.dumps(kept)
    assert pickle.loads(pickle.dumps(kept))[1].ch_names == result.ch_names


def test_import_is_light():
    heavy = {"torch", "cupy", "mne", "llvmlite", "matplotlib", "scipy", "jinja2", "yaml", "tqdm"}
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
        "RepairRecord",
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
    commands = next(action for action in cli.build_parser()._actions if action.choices).choices
    for command, parser in commands.items():
        yield f"gpubad {command} " + " ".join(
            sorted(flag for action in parser._actions for flag in action.option_strings)
        )
    yield "trial options: " + " ".join(
        importlib.import_module("gpubad._trials.metrics").TrialOptions.__annotations__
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
