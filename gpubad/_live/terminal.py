"""The board as a table: redrawn in a terminal, and printed on each change anywhere else."""

import shutil
import textwrap
from typing import Any, TextIO

from gpubad._live.board import Board
from gpubad._report.wording import for_terminal

_MARKS = {"good": "ok", "bad": "BAD", "unknown": "?"}
_TONES = {"good": "\x1b[1;30;42m", "bad": "\x1b[1;97;41m", "unknown": "\x1b[1;30;43m"}
_PLAIN, _HOME, _CLEAR_LINE, _CLEAR_BELOW = "\x1b[0m", "\x1b[H", "\x1b[K", "\x1b[J"
_LONGEST_NAME, _NAMES_COLUMN = 14, 24


def _shown(text: str) -> str:
    return for_terminal([text])


def table(board: Board, address: str, width: int) -> list[str]:
    def wrapped(text: str, first: str = "") -> list[str]:
        room, rest = max(width, len(first) + 20), " " * len(first)
        return textwrap.wrap(_shown(text), room, initial_indent=first, subsequent_indent=rest)

    lines = [_shown(board.headline), *wrapped(board.advice)]
    lines += wrapped(f"{board.source}, also at {address}")
    if board.fixes:
        column = min(_NAMES_COLUMN, max(len("Electrode"), *(len(own.names) for own in board.fixes)))
        lines += ["", f"Fix  {'Electrode':<{column}}  What to do"]
        for rank, fix in enumerate(board.fixes, start=1):
            first = f"{rank:>3}  {_shown(fix.names):<{column}}  "
            lines += wrapped(f"{fix.what}: {fix.how}".removesuffix(": "), first)
    names = {row: _shown(name)[:_LONGEST_NAME] for row, name in board.names.items()}
    longest = max(map(len, names.values()), default=0)
    cells = [f"{name:>{longest}} {_MARKS[board.states[row]]:<4}" for row, name in names.items()]
    across = max(1, width // (longest + 5))
    lines += [""] * bool(cells)
    lines += ["".join(cells[at : at + across]).rstrip() for at in range(0, len(cells), across)]
    return lines + wrapped(f"Left out: {board.left_out}" * bool(board.left_out))


class Terminal:
    def __init__(self, out: TextIO, address: str) -> None:
        self._out, self._address = out, address
        self._last: Any = None

    def show(self, board: Board) -> None:
        size, live = shutil.get_terminal_size(), self._out.isatty()
        now = (board, size) if live else (board.tone, board.headline, board.states)
        if now == self._last:
            return
        self._last, lines = now, table(board, self._address, size.columns - 1)
        if live:
            if len(lines) >= size.lines:
                lines[max(1, size.lines - 2) :] = ["(The rest needs a larger window.)"]
            lines = [own[: size.columns - 1] for own in lines]
            lines[0] = f"{_TONES[board.tone]}{lines[0]:<{size.columns - 1}}{_PLAIN}"
            text = _HOME + "".join(f"{own}{_CLEAR_LINE}\n" for own in lines) + _CLEAR_BELOW
        else:
            text = "\n".join([*lines, "", ""])
        encoding = self._out.encoding or "utf-8"
        self._out.write(text.encode(encoding, "replace").decode(encoding))
        self._out.flush()
