"""A temporary copy of a file's samples, from which whole channels are cheap to read.

Exact medians need whole channels. Reading them from the file a few at a time would decode it
once for every few channels, and the time would grow with the square of its length.
"""

import tempfile
from collections.abc import Callable

import numpy as np

from gpubad._common.spans import pieces


class Spool:
    """Chunks of time, each stored channel by channel in a file that has no name."""

    def __init__(
        self,
        read: Callable[[int, int], np.ndarray],
        shape: tuple[int, int],
        dtype: np.dtype,
        chunk_elements: int,
        advance: Callable[[float], None],
    ) -> None:
        self._channels, samples = shape
        self._dtype = dtype
        self._chunks = pieces(0, samples, max(256, chunk_elements // self._channels))
        self._file = tempfile.TemporaryFile(prefix="gpubad-")  # noqa: SIM115
        try:
            for chunk in self._chunks:
                self._write(np.ascontiguousarray(read(chunk.start, chunk.stop), dtype))
                advance(chunk.stop / samples)
        except BaseException:
            self.close()
            raise

    def _write(self, chunk: np.ndarray) -> None:
        try:
            self._file.write(chunk.data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"Cannot write a temporary copy of the recording in {tempfile.gettempdir()} "
                f"({error.strerror}). Point TMPDIR at a larger disk, or raise max_memory."
            ) from error

    def read(self, rows: slice, start: int, stop: int) -> np.ndarray:
        out = np.empty((rows.stop - rows.start, stop - start), self._dtype)
        for chunk in self._chunks:
            first, last = max(start, chunk.start), min(stop, chunk.stop)
            if first < last:
                stored = np.empty((len(out), chunk.stop - chunk.start), self._dtype)
                element = chunk.start * self._channels + rows.start * stored.shape[1]
                self._file.seek(element * self._dtype.itemsize)
                self._file.readinto(stored.data.cast("B"))
                out[:, first - start : last - start] = stored[
                    :, first - chunk.start : last - chunk.start
                ]
        return out

    def close(self) -> None:
        self._file.close()
