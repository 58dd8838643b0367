"""The command line: one module a command."""

import argparse
import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache

from gpubad._cli import batch, check, demo, detect, repair, watch
from gpubad._common.errors import one_line, warnings_to
from gpubad._common.version import __version__

_RARE_COLLECTIONS = 100_000
_COMMANDS = {
    "demo": demo,
    "detect": detect,
    "repair": repair,
    "batch": batch,
    "watch": watch,
    "check": check,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed, 2 wrong usage, 130 interrupted."""
    args = build_parser().parse_args(argv)
    if argv is None:  # a process of its own: most of a short run is imports, which make no garbage
        gc.set_threshold(_RARE_COLLECTIONS)
        atexit.register(gc.freeze)
        warnings.showwarning = _show_warning
    with warnings_to(cache(_show_warning)):  # each text once
        try:
            return int(args.run(args))
        except KeyboardInterrupt:
            print("gpubad: interrupted", file=sys.stderr)
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (OSError, ValueError, TypeError, ImportError, RuntimeError, MemoryError) as error:
            message, file = one_line(error), str(getattr(args, "file", ""))
            print(
                f"gpubad: {message if file in message else f'{file}: {message}'}", file=sys.stderr
            )
            return 1


def _show_warning(message: object, *_: object, **__: object) -> None:
    print("gpubad: warning:", *str(message).split(), file=sys.stderr)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpubad", description="Find bad EEG and MEG channels.")
    parser.add_argument("--version", action="version", version=f"gpubad {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=module.SUMMARY,
            parents=[options() for options in module.SHARED_OPTIONS],
            allow_abbrev=False,
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser
