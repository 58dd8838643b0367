"""`Monitor`: the bad channels of a stream, at this moment."""

import copy
from functools import partial
from typing import Any

from gpubad._backend import Array, backend_of, choose_backend, to_numpy
from gpubad._common.checks import check_number
from gpubad._detect.result import Result
from gpubad._input.arrays import as_samples
from gpubad._input.assemble import load_stream
from gpubad._input.description import Description
from gpubad._live.present import Present


class Monitor:
    """Runs `auto` on the most recent seconds of a stream, twice a second.

    Nine gross faults in ten show within 4 s, and clear within 6 s of being mended.

    Parameters
    ----------
    info : mne.Info or mapping
        A mapping has ``ch_names`` and ``sfreq``, and may have ``positions``, ``ch_types`` and
        ``bads``. Known bads are always reported, and kept out of the statistics.
    sensitivity, picks, reference, units, backend, device, dtype
        As in `gpubad.detect`. By default the work is done where the first chunk lives.
    """

    def __init__(
        self,
        info: Any,
        *,
        sensitivity: float = 1.0,
        picks: Any = None,
        reference: Any = None,
        units: str | None = None,
        backend: str | None = None,
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        choose_backend(None, backend, device, dtype)  # refuse now, not seconds into the stream
        said = Description(picks=picks, reference=reference, units=units)
        describe = partial(load_stream, *copy.deepcopy((getattr(info, "info", info), said)))
        options = {"backend": backend, "device": device, "dtype": dtype}
        self._present = Present(describe, sensitivity=sensitivity, **options)
        self._home: Any = None

    @property
    def result(self) -> Result | None:
        """The present, or None until there are 4 s of data. Its times are within the last 3 s.

        If it has `unreliable`, a channel that is not among the bad ones need not be good.
        """
        return self._present.result

    def update(self, chunk: Array, *, gap: float = 0.0) -> Result | None:
        """Take the next samples, and return `result`, which does not depend on the chunks' sizes.

        Parameters
        ----------
        chunk : array (channels, samples)
            Of any length. It is copied, so its buffer may be used again.
        gap : float
            The seconds that were lost before it. Nothing is measured across a gap, and after a
            second or more the monitor starts afresh.
        """
        check_number("gap", gap, 0)
        samples, count = as_samples(chunk), len(self._present.channels.ch_names)
        if samples.ndim != 2 or samples.shape[0] != count:
            turned = samples.ndim == 2 and samples.shape[1] == count
            raise ValueError(
                f"Expected {count} channels by any number of samples, got shape "
                f"{tuple(samples.shape)}.{' Transpose it.' if turned else ''}"
            )
        self._home = self._home or backend_of(samples)
        with self._home.current():
            if not self._home.holds(samples):
                samples = self._home.upload(to_numpy(samples))
            self._present.take(samples, gap)
        return self.result

    def __repr__(self) -> str:
        now = "no verdict yet" if self.result is None else f"bad {self.result.bad_names}"
        return f"<Monitor: {len(self._present.channels.ch_names)} channels, {now}>"
