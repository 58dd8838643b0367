"""RANSAC's prediction on a CPU: the products and their median, fused.

Six targets by a few vectors of samples fill the registers. The predictions of all subsets for that
tile stay in the cache until the comparator network has reduced them.
"""

import numpy as np

from gpubad._backend.kernels.cpu.code import Code, Value, Variable
from gpubad._backend.kernels.cpu.compiler import aligned_zeros, kernel, lanes_of, processor
from gpubad._backend.kernels.cpu.memory import Memory
from gpubad._backend.kernels.network import median_network

_TARGETS = 6
# The samples of all channels that one sweep over the weights works on; it should fit in L2.
_SWEEP_BYTES = 1 << 18


def _median(code: Code, wires: list[Value], lower: bool) -> Value:
    network = median_network(len(wires), lower)
    for i, j, _, _ in network.steps:  # LLVM drops the halves that nothing reads
        wires[i], wires[j] = (code.apply(op, wires[i], wires[j]) for op in ("lesser", "greater"))
    return (wires[network.low] + wires[network.high]) * 0.5


@kernel
def _predict(
    code: Code, tiles: Memory, sources: Memory, weights: Memory, stack: Memory, out: Memory,
    wanted: Memory, n_wanted: Value, n_tiles: Value, tile_size: Value, size: Value, sweep: Value,
    *, n_subsets: int, lower: bool, vectors: int,
) -> None:  # fmt: skip
    lanes, width = code.lanes, vectors * code.lanes
    for begin in code.loop(0, n_tiles, sweep):
        for first in code.loop(0, n_wanted, _TARGETS):
            # Past the last target, the spare rows repeat it.
            rows = [code.apply("lesser", first + own, n_wanted - 1) for own in range(_TARGETS)]
            for tile in code.loop(begin, code.apply("lesser", begin + sweep, n_tiles)):
                for subset in code.loop(0, n_subsets):
                    sums = [
                        Variable(code.vector(0, tiles.dtype)) for _ in range(_TARGETS * vectors)
                    ]
                    for k in code.loop(0, size):
                        source = tile * tile_size + sources[subset * size + k]
                        x = [tiles.load(source + own * lanes) for own in range(vectors)]
                        for target, row in enumerate(rows):
                            weight = weights[(row * n_subsets + subset) * size + k]
                            for part, samples in enumerate(x):
                                sums[target * vectors + part].value += weight * samples
                    for number, total in enumerate(sums):
                        stack.store((number * n_subsets + subset) * lanes, total.value)
                for slot in code.loop(
                    0, vectors * code.apply("lesser", n_wanted - first, _TARGETS)
                ):
                    each = [
                        stack.load((slot * n_subsets + own) * lanes) for own in range(n_subsets)
                    ]
                    place = (wanted[first + slot // vectors] * n_tiles + tile) * width
                    out.store(place + slot % vectors * lanes, _median(code, each, lower))


def run(x: np.ndarray, subsets: np.ndarray, weights: np.ndarray, lower: bool) -> np.ndarray:
    items, channels, n = x.shape
    _, n_subsets, n_targets, size = weights.shape
    vectors = 4 if processor().vector_bytes == 64 else 2  # AVX-512 has twice the registers
    width = vectors * lanes_of(x.dtype)
    whole, rest = divmod(n, width)
    n_tiles = whole + (rest > 0)
    tiles = aligned_zeros(n_tiles * channels * width, x.dtype).reshape(n_tiles, channels, width)
    stack = aligned_zeros(_TARGETS * n_subsets * width, x.dtype)
    out = np.empty((items, n_targets, n_tiles * width), x.dtype)
    sweep = max(1, _SWEEP_BYTES // tiles[0].nbytes)
    sources = np.ascontiguousarray(subsets, np.int64) * width
    for item in range(items):
        tiles[:whole] = x[item, :, : whole * width].reshape(channels, whole, width).swapaxes(0, 1)
        tiles[whole:, :, :rest] = x[item, :, whole * width :]
        # A target without weights is not worked on. Most show some in the first subset.
        is_wanted = weights[item, 0].any(axis=-1)
        is_wanted[~is_wanted] = weights[item][:, ~is_wanted].any(axis=(0, 2))
        wanted, out[item, ~is_wanted] = np.flatnonzero(is_wanted), 0
        # Subsets a power of two apart would fight over the cache.
        by_target = np.ascontiguousarray(weights[item].swapaxes(0, 1)[wanted], x.dtype)
        _predict(
            *(tiles, sources[item], by_target, stack, out[item], wanted, len(wanted)),
            *(n_tiles, channels * width, size, sweep),
            n_subsets=n_subsets,
            lower=bool(lower),
            vectors=vectors,
        )
    return out[..., :n]
