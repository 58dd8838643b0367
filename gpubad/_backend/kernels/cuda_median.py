"""The fused median for CuPy: one thread a sample, with the network unrolled in registers."""

from functools import lru_cache
from typing import Any

from gpubad._backend.kernels.network import median_network, network_statements

_THREADS = 128


def source(size: int, lower: bool, precision: str) -> str:
    """CUDA C for the kernel ``fused_median(stack, out, n, total)``."""
    real, suffix = ("float", "f") if precision == "float32" else ("double", "")
    network = median_network(size, lower)
    body = [
        "const long long index = (long long)blockIdx.x * blockDim.x + threadIdx.x",
        "if (index >= total) return",
        f"const {real}* column = stack + (index / n) * {size} * n + index % n",
        f"{real} t",
        *(f"{real} v{wire} = column[{wire} * n]" for wire in range(size)),
        *network_statements(network, f"fmin{suffix}", f"fmax{suffix}"),
        f"out[index] = (v{network.low} + v{network.high}) * 0.5{suffix}",
    ]
    return (
        f'extern "C" __global__ void fused_median(const {real}* __restrict__ stack, '
        f"{real}* __restrict__ out, long long n, long long total) {{\n"
        + "".join(f"    {line};\n" for line in body)
        + "}\n"
    )


@lru_cache(maxsize=16)
def _kernel(size: int, lower: bool, precision: str) -> Any:
    import cupy

    return cupy.RawKernel(source(size, lower, precision), "fused_median")


def run(stack: Any, lower: bool) -> Any:
    import cupy

    groups, size, n = stack.shape
    out = cupy.empty((groups, n), dtype=stack.dtype)
    arguments = (cupy.ascontiguousarray(stack), out, cupy.int64(n), cupy.int64(out.size))
    _kernel(size, lower, stack.dtype.name)((-(-out.size // _THREADS),), (_THREADS,), arguments)
    return out
