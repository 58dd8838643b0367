"""The exact IQR and MAD of each row for CuPy: one block a row, and a radix selection.

Floats are mapped to integers of the same order. Each sweep counts one byte of the keys that share
the bytes found so far, so four sweeps find a float32, and nothing but the result is written.
"""

from functools import lru_cache
from typing import Any

from gpubad._backend.kernels.ranks import quartile_ranks

# Every thread goes through all the counts of a sweep, so it needs this many samples to earn that.
_SAMPLES_A_THREAD = 32
_WARP, _MOST_THREADS = 32, 1024

_SOURCE = """
union bits { real value; key pattern; };
#define SIGN ((key)1 << (8 * sizeof(key) - 1))

__device__ key key_of(real sample, real centre, bool deviation) {
    bits both;
    both.value = !deviation ? sample : sample > centre ? sample - centre : centre - sample;
    return both.pattern & SIGN ? ~both.pattern : both.pattern | SIGN;
}

__device__ real value_of(key ordered) {
    bits both;
    both.pattern = ordered & SIGN ? ordered ^ SIGN : ~ordered;
    return both.value;
}

__device__ real quantile(
    const real* row, long long n, long long rank, real further, real centre, bool deviation
) {
    __shared__ unsigned counts[256];
    __shared__ key next;
    key found = 0, known = 0;
    long long equal = 0;
    for (int shift = 8 * sizeof(key) - 8; shift >= 0; shift -= 8) {
        __syncthreads();
        for (int digit = threadIdx.x; digit < 256; digit += blockDim.x) counts[digit] = 0;
        if (threadIdx.x == 0) next = ~(key)0;
        __syncthreads();
        for (long long i = threadIdx.x; i < n; i += blockDim.x) {
            const key own = key_of(row[i], centre, deviation);
            if ((own & known) == found) atomicAdd(&counts[(own >> shift) & 255], 1u);
        }
        __syncthreads();
        int digit = 0;
        while (digit < 255 && rank >= counts[digit]) rank -= counts[digit++];
        equal = counts[digit];
        found |= (key)digit << shift;
        known |= (key)255 << shift;
    }
    const real low = value_of(found);
    if (further == 0 || rank + 1 < equal) return low;
    key least = ~(key)0;
    for (long long i = threadIdx.x; i < n; i += blockDim.x) {
        const key own = key_of(row[i], centre, deviation);
        if (own > found && own < least) least = own;
    }
    atomicMin(&next, least);
    __syncthreads();
    return low + (value_of(next) - low) * further;
}

extern "C" __global__ void __launch_bounds__(MOST_THREADS) fused_spreads(
    const real* __restrict__ rows, real* __restrict__ out, long long n, int want_iqr, int want_mad,
    long long first, long long middle, long long third,
    real past_first, real past_middle, real past_third
) {
    const real* row = rows + blockIdx.x * n;
    real iqr = 0, mad = 0;
    if (want_iqr) {
        const real low = quantile(row, n, first, past_first, 0, false);
        iqr = quantile(row, n, third, past_third, 0, false) - low;
    }
    if (want_mad) {
        const real centre = quantile(row, n, middle, past_middle, 0, false);
        mad = quantile(row, n, middle, past_middle, centre, true);
    }
    if (threadIdx.x == 0) {
        out[2 * (long long)blockIdx.x] = iqr;
        out[2 * (long long)blockIdx.x + 1] = mad;
    }
}
"""


def source(precision: str) -> str:
    real, key = ("float", "int") if precision == "float32" else ("double", "long long")
    types = f"typedef {real} real;\ntypedef unsigned {key} key;"
    return f"#define MOST_THREADS {_MOST_THREADS}\n{types}\n{_SOURCE}"


@lru_cache(maxsize=2)
def _kernel(precision: str) -> Any:
    import cupy

    return cupy.RawKernel(source(precision), "fused_spreads")


def run(x: Any, want_iqr: bool, want_mad: bool, less: Any = None) -> Any:
    import cupy

    x, n = x if less is None else x - less, x.shape[-1]
    out = cupy.empty((*x.shape[:-1], 2), dtype=x.dtype)
    ranks, further = quartile_ranks(n)
    arguments = (
        *(cupy.ascontiguousarray(x), out, cupy.int64(n)),
        *(cupy.int32(want_iqr), cupy.int32(want_mad)),
        *map(cupy.int64, ranks),
        *map(x.dtype.type, further),
    )
    threads = min(max(n // _SAMPLES_A_THREAD // _WARP, 1) * _WARP, _MOST_THREADS)
    _kernel(x.dtype.name)((out.size // 2,), (threads,), arguments)
    return out
