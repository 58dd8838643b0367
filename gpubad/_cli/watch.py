"""`gpubad watch`: show bad electrodes while they can still be fixed."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from time import sleep

from gpubad._cli.options import detect_options, input_options, method_options
from gpubad._common.errors import warnings_to
from gpubad._common.writing import need_folder, refuse_to_replace
from gpubad._detect.fingerprint import files_of
from gpubad._input.assemble import load_recording
from gpubad._input.description import Description
from gpubad._input.files import RECORDING_SUFFIXES
from gpubad._live.feeds import Feed
from gpubad._live.feeds.lsl import Stream
from gpubad._live.feeds.replay import Replay
from gpubad._live.terminal import Terminal
from gpubad._live.watcher import Watcher

SUMMARY = "show bad electrodes live, on a page and in the terminal"
SHARED_OPTIONS = (partial(method_options, live=True), partial(input_options, live=True))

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
    if args.out:
        _check_out(args.out)
    if source is None or not (
        os.path.isfile(source) or source.lower().rstrip("/").endswith(RECORDING_SUFFIXES)
    ):
        if said.reader_options:
            raise ValueError("--reader-option applies only to a file.")
        return watch(Stream(source, said), args, args.out, args.port, not args.no_browser)
    with redirect_stdout(sys.stderr):  # readers log to standard output
        feed = Replay(load_recording(source, said), source)
    if args.out:
        refuse_to_replace(args.out, files_of(Path(source)))
    return watch(feed, args, args.out, args.port, not args.no_browser)


def _check_out(out: Path) -> None:
    """Now, and not after an hour's sitting."""
    need_folder(out.parent, out)
    if out.suffix.lower() != ".json" or out.is_dir():
        raise ValueError(f"--out saves a result, not samples, so it must be a .json file: {out}")
    if not os.access(out.parent, os.W_OK):
        raise PermissionError(f"Cannot write {out}: its folder is read-only.")


def watch(
    feed: Feed,
    args: argparse.Namespace,
    out: Path | None = None,
    port: int | None = None,
    browser: bool = True,
) -> int:
    """Until the feed ends or the user does. The sitting is saved even after an error."""
    from gpubad._live.server import serving

    options = {key: own for key, own in detect_options(args).items() if key in _JUDGING}
    watcher = Watcher(feed, **options)
    with _until_interrupted() as stop, _without_library_logs(), closing(feed):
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
                result.save(out)
    if result is None:
        print("Nothing was judged" + f", so {out} was not written" * bool(out) + ".")
        return 1 if out else 0
    print("\nThe whole sitting:", result, sep="\n")
    if out:
        print(f"Wrote {out}")
    return 0


@contextmanager
def _until_interrupted() -> Iterator[threading.Event]:
    """Signals only ask for the end, so that the sitting is whole when it is saved."""
    stop, names = threading.Event(), ("SIGINT", "SIGTERM", "SIGHUP")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # Under nohup, a closed terminal is not meant to end it.
    numbers = [n for n in numbers if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stop.set()) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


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
