"""Decides when Triton is given the formulas of small arrays too. From then on it keeps them.

torch's own operations come compiled. Triton takes over a minute to compile `auto`'s two hundred
formulas, and seconds to load them in each later process, which saves a job some 50 ms.
"""

from gpubad._backend.kernels.fused import kernels_demanded

# So many jobs make up for the loading.
_REPAYS = 64
# A dozen formulas have arrays of this size, and fusing those saves memory and bandwidth.
_LARGE = 1 << 22
_jobs_seen = 0


def count() -> None:
    global _jobs_seen
    _jobs_seen += 1


def fewest_fused(eager: bool | None = None) -> int:
    repaid = _jobs_seen > _REPAYS if eager is None else eager
    return 1 if repaid or kernels_demanded() else _LARGE
