"""`gpubad watch`: show bad electrodes while they can still be fixed."""

import argparse
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from time import sleep

from gpubad._cli.options import detect_options, input_options, method_options, output_options
from gpubad._cli.outputs import claim
from gpubad._common.errors import warnings_to
from gpubad._common.signals import handled_by
from gpubad._detect.result import Result
from gpubad._engine.recording import Recording
from gpubad._input.assemble import load_recording
from gpubad._input.companions import input_files
from gpubad._input.description import Description
from gpubad._input.files import RECORDING_SUFFIXES
from gpubad._input.fingerprint import fingerprint
from gpubad._live.feeds import Feed
from gpubad._live.feeds.lsl import Stream
from gpubad._live.feeds.replay import Replay
from gpubad._live.terminal import Terminal
from gpubad._live.watcher import Watcher

SUMMARY = "show bad electrodes live, on a page and in the terminal"
SHARED_OPTIONS = (
    partial(method_options, live=True),
    partial(input_options, live=True),
    output_options,
)

# In seconds: often enough for a trace to flow.
_POLL = 0.05
_STDERR = 2
_JUDGING = ("sensitivity", "backend", "device", "dtype")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "source",
        nargs="?",
        metavar="STREAM | FILE",
        help="an LSL stream's name or source ID, or a file to replay; default: the one EEG stream",
    )
    add("--out", "-o", type=Path, metavar="RESULT.json", help="save the sitting when it ends")
    add("--port", type=_port, help="on 127.0.0.1; default: 8642, or else any that is free")
    add("--no-browser", action="store_true", help="do not open the page")


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a number from 0 to 65535, got {text!r}")
    return int(text)


def run(args: argparse.Namespace) -> int:
    said, source = Description.from_options(detect_options(args)), args.source
    if args.out and args.out.suffix.lower() != ".json":
        raise ValueError(
            f"--out saves a result, not samples, so it must be a .json file: {args.out}"
        )
    is_file = source is not None and (
        os.path.isfile(source) or source.lower().rstrip("/").endswith(RECORDING_SUFFIXES)
    )
    if said.reader_options and not is_file:
        raise ValueError("--reader-option applies only to a file.")
    with redirect_stdout(sys.stderr):  # readers log to standard output
        replayed = load_recording(source, said) if is_file else None
    if args.out:  # now, and not after an hour's sitting
        inputs = input_files(replayed) if replayed else []
        claim(args, [args.out], inputs, partial(_is_replay_of, replayed))
    feed = Replay(replayed, source) if replayed else Stream(source, said)
    return watch(feed, args, args.out, args.port, not args.no_browser, replayed)


def _is_replay_of(recording: Recording | None, path: Path) -> bool:
    """A live sitting cannot be had again, so its result is never the one to be replaced."""
    with suppress(OSError, ValueError):
        stored = Result.load(path)
        unreviewed = "manual_changes" not in stored.parameters
        return bool(recording and unreviewed and stored.fingerprint == fingerprint(recording))
    return False


def watch(
    feed: Feed,
    args: argparse.Namespace,
    out: Path | None = None,
    port: int | None = None,
    browser: bool = True,
    replayed: Recording | None = None,
) -> int:
    """Until the feed ends or the user does. The sitting is saved even after an error."""
    from gpubad._live.server import serving

    options = {key: own for key, own in detect_options(args).items() if key in _JUDGING}
    watcher = Watcher(feed, **options)
    # Signals only ask for the end, so that the sitting is whole when it is saved.
    stop = threading.Event()
    with handled_by(lambda *_: stop.set(), ctrl_c=True), _without_library_logs(), closing(feed):
        try:
            with serving(lambda: watcher.view, port) as address, warnings_to():
                print(f"The page is at {address}. Ctrl-C ends the sitting.\n", flush=True)
                if browser:
                    _open(address)
                terminal = Terminal(sys.stdout, address)
                terminal.show(watcher.view.board)
                while not stop.is_set() and watcher.step():
                    terminal.show(watcher.view.board)
                    sleep(_POLL)
        finally:
            result = watcher.result()
            if out and result is not None:
                result.fingerprint = fingerprint(replayed) if replayed else None
                result.save(out)
    if result is None:
        print("Nothing was judged" + f", so {out} was not written" * bool(out) + ".")
        return 1 if out else 0
    print("\nThe whole sitting:", result, sep="\n")
    if out:
        print(f"Wrote {out}")
    return 0


@contextmanager
def _without_library_logs() -> Iterator[None]:
    """liblsl writes past Python, across the table and with a stream's name as it is. What is sent
    to a file still gets there."""
    if not os.isatty(_STDERR):
        yield
        return
    with open(os.devnull, "wb") as nowhere, open(os.dup(_STDERR), "wb") as terminal:
        os.dup2(nowhere.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(terminal.fileno(), _STDERR)


def _open(address: str) -> None:
    """Only for someone at a screen: without one, a text browser would take over the terminal."""
    import webbrowser

    screen = sys.platform in ("darwin", "win32") or {"DISPLAY", "WAYLAND_DISPLAY"} & {*os.environ}
    if screen and sys.stdout.isatty():
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()
