"""Checks on the recording as a whole. Each makes the result unreliable, and names a cause."""

import numpy as np

from gpubad._backend import Array, Backend, formula
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.correlation import pairs_of, reachable
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.bands import Bands
from gpubad.criteria._auto.exact.places import fit_to_places
from gpubad.criteria._auto.exact.sample import Sample, sample
from gpubad.criteria._auto.sections import intracranial, judged
from gpubad.criteria._auto.verdict import verdict
from gpubad.criteria._protocol import Context

# What spoils this share of the time spoils the recording.
_OFTEN = 0.3
# There is no EEG while this share of the channels is faulty.
_NEARLY_ALL = 0.95
# With this share of the channels on another side that looks as healthy, either may be the one.
_RIVAL_SHARE = 0.35
# A verdict is close within this factor of the threshold.
_CLOSE = 1.6
# Channels hang together from this |r|, and paths of up to 2**3 such links cross any head.
_LINK, _DOUBLINGS = 0.3, 3
# From this many channels, a region says something.
_MANY_CHANNELS = 16
# Steady lines under 45 Hz spoil the recording from this multiple of its EEG.
_INTERFERENCE = 3.0
# A room's field is fewer signals than this, and drowns the brain's once sensors correlate so much.
_FEWEST_SIGNALS, _DROWNED = 4.0, 0.93
# Noise that all channels share is a fault when, bin for bin, it is this many times their own EEG.
_LOOSE, _NOISE_HZ = 2.0, (25.5, 39.5)
# Drift and sweat at a healthy reference fall more steeply than this from the EEG to that noise.
_BROADBAND = 4.5
# Channels are copies if their differences are under this share of their size.
_ROUND_OFF = 1e-3

_ROOM = (
    "A few fields from outside the head drown the brain's, as a room's do on OPMs. Remove them "
    "by SSP, SSS, reference sensors or homogeneous field correction, and detect again."
)
_MACHINE = (
    "All channels share steady interference that is larger than their brain signal, as from "
    "MRI gradients, a stimulator or a power supply. Remove it, and detect again."
)
_NO_EEG = (
    "The channels show no EEG: only noise, hum or one shared pickup. The cap may be off the "
    "head or unplugged, or the ground or the reference may have no contact."
)
_LOOSE_REFERENCE = (
    "All channels share a broadband noise that is larger than their EEG. The reference or the "
    "ground is probably loose; re-referencing may rescue the recording."
)
_DISPLACED = (
    "The signals do not fit their positions, and fit them when the rows are moved along: the "
    "channel names are probably shifted, or two connectors are exchanged."
)
_SCRAMBLED = (
    "The signals do not fit their positions: the channel names may be shuffled, connectors "
    "exchanged, or the montage wrong."
)
_TWO_GROUPS = (
    "The channels fall into two groups that differ in size or share no signal, and both look "
    "like EEG, so the healthy one cannot be told. Check the gain and the reference of each "
    "connector or amplifier, and whether the file holds two heads."
)
_IDENTICAL = (
    "Most channels are identical or flat, so there is nothing to compare. They may be copies "
    "of one signal."
)
_UNDECIDED = (
    "Most channels are neither plainly good nor plainly bad, so the verdicts may be wrong. Look at "
    "the traces, and check the contacts and the channel types. Positions help."
)
_CAUSES = (
    _ROOM,
    _MACHINE,
    _NO_EEG,
    _LOOSE_REFERENCE,
    _DISPLACED,
    _SCRAMBLED,
    _TWO_GROUPS,
    _UNDECIDED,
)


def doubt_the_recording(context: Context) -> None:
    be = context.backend
    found, some = context.shared(judged), context.shared(sample)
    is_meg, is_dense = context.ch_type in MEG_TYPES, context.shape[1] >= _MANY_CHANNELS
    room = loose = apart = be.full(context.shape[:1], False)
    if is_meg and is_dense:
        room = _is_drowned(be, some.likeness)
    if not is_meg:
        loose = _has_loose_reference(be, found.bands, found.sample, some)
    if is_dense and not context.shared(intracranial):
        apart = _falls_apart(be, some, reachable(be, _links(be, some), _DOUBLINGS))
    signs = (room, found.interference, loose, *fit_to_places(context), apart)
    causes = _causes(
        be,
        some,
        context.shared(verdict, 1.0).badness,
        found.timeline.odds,
        found.seen.valid,
        *signs,
    )
    for why, where in zip(_CAUSES, causes, strict=True):
        context.doubt(where, why)
    context.doubt(_are_copies(be, found.timeline.gap, found.timeline.amplitude), _IDENTICAL)


@formula
def _causes(
    be: Backend,
    some: Sample,
    badness: Array,
    odds: Array,
    valid: Array,
    room: Array,
    interference: Array,
    loose: Array,
    displaced: Array,
    scrambled: Array,
    apart: Array,
) -> tuple[Array, ...]:
    """For each of `_CAUSES`. One that explains the others speaks alone."""
    channels = be.count(be.xp.ones_like(some.trusted))
    machine = (interference > _INTERFERENCE) & ~room
    is_off = be.count(odds > 0, axis=1) >= _NEARLY_ALL * channels[:, None]
    off = (share(be, is_off, valid[:, 0, :]) >= _OFTEN) & ~machine & ~room
    plain = ~(off | machine | room)
    is_suspect = _CLOSE * badness > 1
    other_gain = be.count(some._replace(trusted=~is_suspect).has(be, "weak", "loud"))
    undecided = 2 * be.count(is_suspect & (badness < _CLOSE)) > channels
    rivals = apart | ((other_gain >= _RIVAL_SHARE * channels) & (other_gain > 1))
    others = (loose, displaced, scrambled, rivals, undecided)
    return room, machine, off, *(own & plain for own in others)


def _is_drowned(be: Backend, likeness: Array) -> Array:
    # The number of independent signals, from how much the channels correlate.
    signals = ratio(be, likeness.shape[-1], middle(be, be.vecdot(likeness, likeness)))
    closest = be.sort(be.xp.abs(likeness))[..., -2]
    return (signals < _FEWEST_SIGNALS) & (middle(be, closest) > _DROWNED)


@formula
def _links(be: Backend, some: Sample) -> Array:
    return (be.xp.abs(some.likeness) > _LINK) & pairs_of(be, some.trusted)


@formula
def _falls_apart(be: Backend, some: Sample, region: Array) -> Array:
    """Whether there is a second large region."""
    size = be.count(region)
    large = some.trusted & (size >= _RIVAL_SHARE * be.count(be.xp.ones_like(some.trusted))[:, None])
    return be.count(large) > be.xp.max(size, axis=-1)


def _has_loose_reference(be: Backend, bands: Bands, spectrum: Array, some: Sample) -> Array:
    return _is_noisy(be, bands, spectrum, _mean_of(be, spectrum, some.trusted), some)


@formula
def _mean_of(be: Backend, spectrum: Array, among: Array) -> Array:
    total = be.xp.sum(spectrum * be.real(among)[..., None, None], axis=1)
    return ratio(be, total, be.count(among)[:, None, None])


@formula
def _is_noisy(be: Backend, bands: Bands, spectrum: Array, common: Array, some: Sample) -> Array:
    xp, hertz = be.xp, bands.hertz[: bands.low]
    fast = (hertz > _NOISE_HZ[0]) & (hertz < _NOISE_HZ[1])
    noise = be.vecdot(common * common, be.asarray(fast / np.maximum(fast.sum(), 1)))
    shared = xp.mean(common[..., bands.eeg] ** 2, axis=-1)
    own = xp.mean((spectrum - common[:, None, ...])[..., bands.eeg] ** 2, axis=-1)
    drowned = be.count((noise[:, None, :] > _LOOSE**2 * own) & some.trusted[..., None], axis=1)
    is_loose = (2 * drowned > be.count(some.trusted)[:, None]) & (shared < _BROADBAND**2 * noise)
    return share(be, is_loose, some.valid[:, 0, :]) >= _OFTEN


@formula
def _are_copies(be: Backend, gap: Array, amplitude: Array) -> Array:
    is_copy = (share(be, gap <= _ROUND_OFF * amplitude) > 0.5) | (be.count(amplitude > 0) == 0)
    return share(be, is_copy) > 0.5
