"""What CuPy would ask of a GPU, counted under a stubbed CUDA runtime. No speed follows from it."""

from benchmarks import dry_cupy  # isort: skip

import cupy

import gpubad
from benchmarks.common import print_table

_COLUMNS = ("launches", "library calls", "reads")


def main() -> None:
    positions, rows = gpubad.simulate(256, 100, 2).positions, []
    x = cupy.empty((256, 120_000), "float32")
    for method in ("auto", "prep"):
        for call in ("first", "second"):
            dry_cupy.counts.clear()
            gpubad.detect(x, 1000, positions=positions, method=method, progress=False)
            rows.append([f"`{method}`, {call} call", *(dry_cupy.counts[own] for own in _COLUMNS)])
    print_table(["With CuPy", *map(str.capitalize, _COLUMNS)], rows)


if __name__ == "__main__":
    main()
