"""A lazy block gives, bit for bit, what an array of its values does."""

import numpy as np
import pytest
from support import noise

from gpubad._backend import host
from gpubad._backend.lazy import LazyBlock
from gpubad._backend.stored import Stored
from gpubad._input.mapping import rectangles

ROWS, RECORDS = 37, 9
VIEWS = [np.s_[:, :], np.s_[3:, 41:58], np.s_[::-2, 5:-2], np.s_[:20, -1:]]


def block_and_values(dtype, count):
    """Of a file that begins and ends within a record. Row 1 is not in it, and two are changed."""
    limits, rng = np.iinfo(dtype), np.random.default_rng(count)
    records = rng.integers(limits.min, limits.max, (RECORDS, ROWS + 2, count), dtype)[:, 1:-2]
    steps, zeros, gains = noise(3, ROWS - 1)[..., None]
    start, stop = 7, RECORDS * count - 3
    parts = [
        Stored(records[first:last, :, skipped : skipped + length], steps, zeros, gains)
        for first, last, skipped, length in rectangles(start, stop, count)
    ]
    assert LazyBlock.suits(parts)
    block = LazyBlock(parts, np.arange(ROWS) != 1)
    values = np.insert((np.hstack(records)[:, start:stop] * steps + zeros) * gains, 1, 0, axis=0)
    for x in (block, values):
        x[np.array([1, 36])] = noise(2, stop - start, seed=1)
        x[8, 50:70] = -x[9, 50:70]
        x[:, 60:][8, :5] = 3.0
    return block, values


@pytest.mark.parametrize(("dtype", "count"), [("i2", 32), ("i2", 501), ("i4", 77)])
def test_every_use_gives_the_values(either_path, dtype, count):
    block, values = block_and_values(dtype, count)
    for view in VIEWS:
        lazy, plain = block[view], np.ascontiguousarray(values[view])
        assert isinstance(lazy, LazyBlock) and np.array_equal(lazy, plain)
        assert np.array_equal(lazy[2], plain[2]) and np.array_equal(lazy[[5, 1]], plain[[5, 1]])
        rows, scales = np.arange(len(plain))[:0:-1], noise(len(plain), seed=2)
        for matrix in (noise(targets, len(rows)) for targets in (1, 7, 13)):
            sums = host.weighted_sums(matrix, lazy, rows)
            assert np.array_equal(sums, host.weighted_sums(matrix, plain, rows))
            np.testing.assert_allclose(sums, matrix @ plain[rows], atol=1e-13 * abs(plain).max())
        columns, *ends = host.pack(lazy, scales, np.dtype(">f4"))
        assert columns.tobytes() == (plain.T / scales).astype(">f4").tobytes()
        assert np.array_equal(ends, [plain.min(axis=1), plain.max(axis=1)])
        error = np.abs(plain - (columns * scales).T)
        expected = error.max(axis=1), (error - 1e-8 * np.abs(plain)).max(axis=1)
        assert np.array_equal(host.packed_errors(lazy, columns, scales, 1e-8), expected)


def test_numbers_that_a_kernel_would_misread_do_not_suit():
    numbers, (one, other) = np.zeros((2, 3, 64), "i2"), np.ones((2, 3, 1))
    part = Stored(numbers, one, one, one)
    assert LazyBlock.suits([part, part]) and not LazyBlock.suits([])
    assert not LazyBlock.suits([part, part._replace(gains=-other)])
    for own in (numbers[..., ::2], *(numbers.astype(kind) for kind in (">i2", "u2", "f4"))):
        assert not LazyBlock.suits([part._replace(numbers=own)])
