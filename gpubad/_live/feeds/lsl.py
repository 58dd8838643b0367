"""A Lab Streaming Layer stream, which is waited for, and found again when it is lost."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpubad._common.checks import listing
from gpubad._common.errors import require
from gpubad._input.assemble import load_stream
from gpubad._input.description import Description
from gpubad._live.feeds import BACKLOG_SECONDS, Delivery, Notice
from gpubad._live.feeds.gaps import Gaps
from gpubad._live.feeds.lsl_header import decoded, header_of
from gpubad._live.present import Describe

# In seconds. Some devices send only once a second, so it takes longer than that to be a stall.
_STALLED = 1.5
# A connection can die unnoticed, so after this much silence it is made anew.
_GIVEN_UP = 5.0
# For every stream to answer a search, and for one to answer a call.
_SEARCH, _CALL = 1.0, 3.0
_CHECK_THE_SENDER = "Check the amplifier, its battery, its link and the program that streams it."


class _Identity(NamedTuple):
    name: str
    source: str
    kind: str

    def __str__(self) -> str:
        details = ", ".join(own for own in (self.kind, self.source) if own)
        return f"{self.name} ({details})" if details else self.name


def _identity(stream: Any) -> _Identity:
    parts = ("name", "source_id", "stype")
    return _Identity(*(decoded(partial(getattr, stream, own)) for own in parts))


class Stream:
    """`wanted` is a name or a source ID, or None for the one EEG stream."""

    def __init__(
        self, wanted: str | None, said: Description, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._lsl = require("mne_lsl.lsl", "mne-lsl", "Watching a live stream")
        self._wanted, self._said, self._clock = wanted, said, clock
        self.name = wanted or "LSL"
        self.describe: Describe | None = None
        self.trouble: Notice | None = self._searching([])
        self._chosen: _Identity | None = None
        self._bystanders: set[_Identity] = set()
        self._inlet: Any = None
        self._last_sample: float | None = None

    def pull(self) -> list[Delivery] | None:
        try:
            if self._inlet is None:
                self._connect()
            return [] if self._inlet is None else self._receive()
        except (RuntimeError, TimeoutError):  # liblsl's errors
            self.close()
            self.trouble = self._searching([])
            return []

    def close(self) -> None:
        self._inlet = None  # which destroys it

    def _searching(self, others: list[_Identity]) -> Notice:
        if self.describe is not None:
            return Notice("The stream is lost", f"{_CHECK_THE_SENDER} It is being looked for.")
        sought = "an EEG stream" if self._wanted is None else f"the stream {self._wanted}"
        found = f" These are there: {listing(map(str, others))}." if others else ""
        return Notice(f"Looking for {sought}", f"Start the device's LSL program.{found}")

    def _fits(self, stream: Any) -> bool:
        own = _identity(stream)
        if self._chosen is not None:
            return own.name == self._chosen.name and own.kind == self._chosen.kind
        if self._wanted is not None:
            return self._wanted in (own.name, own.source)
        return own.kind.lower() == "eeg" and _is_sampled(stream)

    def _choose(self, streams: list[Any]) -> Any:
        fitting = list(filter(self._fits, streams))
        if self._chosen is not None:
            # Never a namesake, which is on another head. Some programs draw a new ID each time.
            same = [own for own in fitting if _identity(own) == self._chosen]
            unseen = [own for own in fitting if _identity(own) not in self._bystanders]
            fitting = same or unseen
            return fitting[0] if len(fitting) == 1 else None
        # A headset gives one name to all of its streams.
        fitting = [own for own in fitting if _identity(own).kind.lower() == "eeg"] or fitting
        if len(fitting) > 1:
            each = "; ".join(sorted(str(_identity(own)) for own in fitting))
            raise ValueError(
                f"There are {len(fitting)} streams: {each}. Give the name or the source ID of one, "
                "as in: gpubad watch NAME"
            )
        if fitting and not _is_sampled(fitting[0]):
            raise ValueError(f"{_identity(fitting[0])} has no regular samples. Name an EEG stream.")
        self._bystanders = {_identity(own) for own in streams}
        return fitting[0] if fitting else None

    def _connect(self) -> None:
        # A search by name would take quotes in it for its own.
        streams = self._lsl.resolve_streams(_SEARCH)
        found = self._choose(streams)
        if found is None:
            self.trouble = self._searching(sorted(map(_identity, streams)))
            return
        inlet = self._lsl.StreamInlet(found, max_buffered=BACKLOG_SECONDS, recover=False)
        inlet.open_stream(_CALL)
        self.describe = partial(load_stream, header_of(inlet.get_sinfo(_CALL)), self._said)
        self._inlet, self._chosen, self._connected = inlet, _identity(found), self._clock()
        self.name, self._gaps = self._chosen.name, Gaps(found.sfreq)

    def _receive(self) -> list[Delivery]:
        parts, most = [], math.ceil(self._inlet.sfreq)
        for _ in range(BACKLOG_SECONDS + 1):
            samples, stamps = self._inlet.pull_chunk(0.0, most)
            parts.append((samples.T.copy(), stamps.copy()))  # both are the inlet's own buffers
            if len(stamps) < most:
                break
        samples, stamps = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        now = self._clock()
        waited = 0.0 if self._last_sample is None else now - self._last_sample
        if len(stamps):
            self._last_sample, self.trouble = now, None
            return self._gaps.split(samples, stamps, waited)
        if self._last_sample is None:
            self.trouble = Notice("The stream sends no samples", _CHECK_THE_SENDER)
        elif waited > _STALLED:
            self.trouble = Notice("The stream has stalled", _CHECK_THE_SENDER)
        if now - max(self._connected, self._last_sample or 0.0) > _GIVEN_UP:
            self.close()
        return []


def _is_sampled(stream: Any) -> bool:
    return bool(stream.sfreq > 0 and stream.n_channels > 0 and stream.dtype != "string")
