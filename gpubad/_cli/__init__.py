"""The command line: one module a command."""

import argparse
import atexit
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from gpubad._cli import batch, check, demo, detect, repair, watch
from gpubad._common.drafts import discard_open_drafts
from gpubad._common.errors import one_line, warnings_to
from gpubad._common.signals import handled_by
from gpubad._common.version import __version__
from gpubad._report.wording import for_terminal

_RARE_COLLECTIONS = 100_000
_COMMANDS = {
    "demo": demo,
    "detect": detect,
    "repair": repair,
    "batch": batch,
    "watch": watch,
    "check": check,
}


class _Stopped(KeyboardInterrupt):
    """By the signal in its argument."""


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 failed, 2 wrong usage, 128 + the signal that interrupted it."""
    with _printing_any_name():
        args = build_parser().parse_args(argv)
        if argv is None:  # a process of its own: a short run is mostly imports, without garbage
            gc.set_threshold(_RARE_COLLECTIONS)
            atexit.register(gc.freeze)
            warnings.showwarning = _show_warning
        with warnings_to(cache(_show_warning)), handled_by(_stop):  # each text once
            return _run(args)


def _run(args: argparse.Namespace) -> int:
    try:
        return int(args.run(args))
    except KeyboardInterrupt as stop:
        discard_open_drafts()
        print("gpubad: interrupted", file=sys.stderr)
        return 128 + int(stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, ValueError, TypeError, ImportError, RuntimeError, MemoryError) as error:
        message, file = one_line(error), str(getattr(args, "file", ""))
        line = f"gpubad: {message if file in message else f'{file}: {message}'}"
        print(for_terminal([line]), file=sys.stderr)
        return 1


def _stop(number: int, _: object) -> None:
    """Like Ctrl-C, so that no draft stays behind."""
    raise _Stopped(number)


@contextmanager
def _printing_any_name() -> Iterator[None]:
    """What the terminal's code page lacks is escaped."""
    with ExitStack() as undo:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
                undo.callback(_set_errors, stream, stream.errors)
                _set_errors(stream, "backslashreplace")
        yield


def _set_errors(stream: io.TextIOWrapper, errors: str | None) -> None:
    with suppress(OSError):  # it flushes, and the reader may be gone
        stream.reconfigure(errors=errors)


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
