"""Finds the lines of machines. One that is steady on most channels tells nothing of any of them."""

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio
from gpubad.criteria._auto.bands import Band, Bands

# A machine's line varies from window to window by under this share of its size, and any noise,
# the brain's too, by 0.52.
_STEADY = 0.2
# In fewer windows, noise too may be that steady.
_FEWEST_WINDOWS = 10


def steady_lines(be: Backend, bands: Bands, spectrum: Array, valid: Array) -> tuple[Array, Array]:
    """A mask (items, coefficients) of the lines other than the mains, and the channels' mean
    amplitude (items,) in those under the high band."""
    xp, (items, _, windows, width) = be.xp, spectrum.shape
    if windows < _FEWEST_WINDOWS:
        return be.full((items, width), False), be.full((items,), 0.0)
    sizes, is_steady = _steadiness(be, spectrum, valid)
    lines, amplitude = _on_most_channels(be, bands, sizes, is_steady)
    return xp.reshape(xp.stack([lines, lines], axis=-1), (items, width)), amplitude


@formula
def _steadiness(be: Backend, spectrum: Array, valid: Array) -> tuple[Array, Array]:
    """(items, channels, bins): the mean amplitude, and whether it hardly varies."""
    xp, weights, count = be.xp, be.real(valid)[..., None], be.count(valid)[..., None]
    power = spectrum[..., ::2] ** 2 + spectrum[..., 1::2] ** 2
    size, power = (ratio(be, xp.sum(weights * x, axis=2), count) for x in (xp.sqrt(power), power))
    return size, power < (1 + _STEADY**2) * size * size


@formula
def _on_most_channels(
    be: Backend, bands: Bands, sizes: Array, is_steady: Array
) -> tuple[Array, Array]:
    xp = be.xp
    lines = 2 * be.count(is_steady, axis=1) > be.count(sizes > 0, axis=1)
    lines &= be.asarray(bands.members[:, Band.MAINS] == 0)
    low = xp.where(lines, xp.mean(sizes, axis=1), 0.0)[:, : bands.low // 2]
    return lines, xp.sqrt(be.vecdot(low, low))
