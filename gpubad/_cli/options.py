"""The flags that several commands share, and the arguments of `detect` that they stand for."""

import argparse
import json
from functools import partial
from typing import Any

from gpubad._repair.decide.case import Cleaning
from gpubad._repair.decide.plan import ACTIONS
from gpubad._repair.repair import resolve_settings
from gpubad.criteria._presets import METHODS

_DETECT_OPTIONS = (
    *("method", "sensitivity", "seed", "exclude_bad_segments"),
    *("backend", "device", "dtype", "max_memory"),
    *("sfreq", "positions", "units", "ch_types", "picks", "bads", "reference", "reader_options"),
)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _types(text: str) -> str | list[str]:
    types = _names(text.lower())
    return types[0] if len(types) == 1 else types


def _reader_option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(
            f"expected KEY=VALUE, such as data_format=int32, got {text!r}"
        )
    try:
        return key, json.loads({"True": "true", "False": "false", "None": "null"}.get(value, value))
    except ValueError:
        return key, value


def method_options(live: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument_group("detection").add_argument
    add("--sensitivity", type=float, help="for auto: above 1 flags more, below 1 fewer")
    if not live:
        add("--method", choices=METHODS, help="default: auto")
        add("--seed", type=int, help="for RANSAC's subsets; default: 0")
        add(
            "--exclude-bad-segments",
            action=argparse.BooleanOptionalAction,
            help="leave out BAD annotations, and times when all is bad; default: only for auto",
        )
    add = parser.add_argument_group("computing").add_argument
    add(
        "--backend",
        choices=("numpy", "torch", "cupy", "auto"),
        help="default: numpy; auto takes a GPU if there is one",
    )
    add("--device", help="such as cuda:1 or mps")
    add("--dtype", choices=("float32", "float64"), help="default: float32")
    if not live:
        add("--max-memory", metavar="SIZE", help="such as 1GB; default: half of what is free")
    return parser


def input_options(live: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument_group("input").add_argument
    add("--sfreq", type=float, metavar="HZ", help="for files that do not state their sampling rate")
    add(
        "--positions",
        metavar="MONTAGE",
        help="a montage's name or a file; default: from the recording or its channel names",
    )
    add("--units", help="V, mV, uV, T, fT, ...; for arrays and text files")
    add(
        "--ch-types",
        type=_types,
        metavar="TYPE",
        help="such as ecog or seeg, for all channels; or one for each, as A,B",
    )
    add("--picks", type=_names, metavar="A,B", help="the channels or channel types to judge")
    add("--bads", type=_names, metavar="A,B", help="channels known to be bad")
    add("--reference", type=_names, metavar="A", help="the recording reference, which is never bad")
    add(
        "--reader-option",
        dest="reader_options",
        type=_reader_option,
        action="append",
        metavar="KEY=VALUE",
        help="passed to MNE's reader; may be repeated",
    )
    if not live:
        add(
            "--write-bids",
            action="store_true",
            help="write the status to the dataset's channels.tsv",
        )
    return parser


def detect_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {
        key: value
        for key, value in vars(args).items()
        if key in _DETECT_OPTIONS and value is not None
    }
    return options | (
        {"reader_options": dict(options["reader_options"])} if "reader_options" in options else {}
    )


def repair_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument_group("repair").add_argument
    switch = partial(add, action=argparse.BooleanOptionalAction)
    switch("--local", help="interpolate a channel during its episodes alone; default: with auto")
    switch("--restore", help="subtract hum, undo inversions and swaps; default: with auto")
    switch("--learn", help="fit the repair to the recording; default: with auto")
    add(
        "--accept-unreliable",
        action="store_true",
        help="act on all of an unreliable result, and not only on NaN and flat channels",
    )
    add("--action", choices=ACTIONS, help="for bad channels that lie together; default: adaptive")
    return parser


def cleaning_options(args: argparse.Namespace) -> Cleaning:
    settings = resolve_settings(args.settings, args.action)
    return Cleaning(settings, args.local, args.restore, args.learn, args.accept_unreliable)


def output_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(
        "--overwrite",
        action="store_true",
        help="also replace files that are not gpubad's earlier output for this input",
    )
    return parser
