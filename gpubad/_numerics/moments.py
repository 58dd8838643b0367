"""Means, variances and ratios along the last axis that never divide by zero."""

from gpubad._backend import Array, Backend, formula

_LARGEST_RATIO = 1e12
# In working units; squares and their sums stay far inside float32's range.
_LARGEST_SAMPLE = 1e12


@formula
def ratio(be: Backend, top: Array | float, bottom: Array) -> Array:
    """``top / bottom`` for ``bottom >= 0``; finite always, and 0 for 0 / 0."""
    return be.xp.clip(top / (bottom + 1e-36), min=-_LARGEST_RATIO, max=_LARGEST_RATIO)


def scrub(be: Backend, x: Array) -> Array:
    """Without NaN, infinity or huge values, which would spread through an FFT."""
    is_wild = be.may_have(lambda: ~(be.vecdot(x, x) < _LARGEST_SAMPLE**2))
    return bounded(be, x, _LARGEST_SAMPLE) if is_wild else x


@formula
def bounded(be: Backend, x: Array, largest: float) -> Array:
    """Within `largest`, and zero for NaN and infinity."""
    xp = be.xp
    return xp.where(xp.isfinite(x), xp.clip(x, min=-largest, max=largest), 0.0)


@formula
def centred(be: Backend, x: Array) -> Array:
    """Rows less their means. Going through the first sample makes a constant row exactly 0."""
    shifted = x - x[..., :1]
    shifted -= be.row_means(shifted)[..., None]
    return shifted


@formula
def rms(be: Backend, x: Array) -> Array:
    return be.xp.sqrt(be.vecdot(x, x) / x.shape[-1])


def sd(be: Backend, x: Array) -> Array:
    return rms(be, centred(be, x))


def peak_to_peak(be: Backend, x: Array) -> Array:
    return be.xp.max(x, axis=-1) - be.xp.min(x, axis=-1)


@formula
def masked_mean(be: Backend, x: Array, mask: Array) -> Array:
    xp = be.xp
    return ratio(be, xp.sum(xp.where(mask, x, 0.0), axis=-1), be.count(mask))


@formula
def share(be: Backend, flags: Array, among: Array | None = None) -> Array:
    """The fraction of true flags, of all or of those where `among` is true."""
    if among is None:
        return be.count(flags) / flags.shape[-1]
    return ratio(be, be.count(flags & among), be.count(among))


def kurtosis(be: Backend, deviations: Array, count: Array | int) -> Array:
    """Fourth moment over squared variance of centred rows: 3 for a Gaussian, 0 if constant."""
    squares = deviations * deviations
    squares = ratio(be, squares, be.xp.sum(squares, axis=-1, keepdims=True))
    return be.vecdot(squares, squares) * count


@formula
def standard_scores(be: Backend, x: Array) -> Array:
    """Each row in units of its own SD about its own mean."""
    deviations = centred(be, x)
    return ratio(be, deviations, rms(be, deviations)[..., None])
