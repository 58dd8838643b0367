"""Checks on the recording as a whole. Each makes the result unreliable, and names a cause."""

from gpubad._backend import Array
from gpubad._common.units import MEG_TYPES
from gpubad._numerics.moments import ratio
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import ROUND_OFF, overall
from gpubad.criteria._auto.evidence.peers import eeg_size, peers
from gpubad.criteria._auto.evidence.regions import FEW_CHANNELS, often
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.evidence.trust import trust
from gpubad.criteria._protocol import Context

# With this share of the channels on another side that looks as healthy, either may be the one.
_RIVAL_SHARE = 0.35
# Steady lines under 45 Hz spoil the recording from this multiple of its EEG.
_INTERFERENCE = 4.0
# A room's field is fewer signals than this, and drowns the brain's once sensors correlate so much.
_FEWEST_SIGNALS, _DROWNED = 4.0, 0.93
# Noise that all channels share is a fault when, bin for bin, it is this many times their own EEG.
# Healthy recordings, unreferenced ones too, stay under 0.9.
_LOOSE = 1.6
# Drift and sweat at a healthy reference fall more steeply than this from the EEG to the mid band.
_BROADBAND = 4.5


def doubt_the_recording(context: Context) -> None:
    be, xp = context.backend, context.xp
    whom, some, near = context.shared(trust), context.shared(sample), context.shared(peers)
    meg, many = context.ch_type in MEG_TYPES, context.shape[1] >= 2 * FEW_CHANNELS
    loose = often(context, _loose_reference(context, whom.healthy)) & (not meg)
    lines = some.interference[:, : Band.HIGH]
    machine = xp.sqrt(be.vecdot(lines, lines)) > _INTERFERENCE * context.shared(eeg_size)[:, 0]
    # The number of independent signals, from how much the channels correlate.
    signals = ratio(be, context.shape[1], middle(be, be.vecdot(whom.correlation, whom.correlation)))
    room = (signals < _FEWEST_SIGNALS) & (middle(be, whom.closest) > _DROWNED) & (meg and many)
    machine &= ~room
    usual = near.usual(be, context.shared(overall).left[:, :, Band.THETA, 0])[:, 0]
    plain = whom.has_eeg & ~machine & ~room
    none, (displaced, scrambled, _) = ~whom.has_eeg & ~machine, (x & plain for x in whom.fit)
    rivals = be.count(whom.rivals) >= max(2.0, _RIVAL_SHARE * context.shape[1])
    doubts = {
        "A few fields from outside the head drown the brain's, as a room's do on OPMs. Remove them "
        "by SSP, SSS, reference sensors or homogeneous field correction, and detect again.": room,
        "All channels share steady interference that is larger than their brain signal, as from "
        "MRI gradients, a stimulator or a power supply. Remove it, and detect again.": machine,
        "The channels show no EEG: only noise, hum or one shared pickup. The cap may be off the "
        "head or unplugged, or the ground or the reference may have no contact.": none,
        "All channels share a broadband noise that is larger than their EEG. The reference or the "
        "ground is probably loose; re-referencing may rescue the recording.": loose & plain,
        "The signals do not fit their positions, and fit them when the rows are moved along: the "
        "channel names are probably shifted, or two connectors are exchanged.": displaced,
        "The signals do not fit their positions: the channel names may be shuffled, connectors "
        "exchanged, or the montage wrong.": scrambled,
        "The channels fall into two groups that differ in size or share no signal, and both look "
        "like EEG, so the healthy one cannot be told. Check the gain and the reference of each "
        "connector or amplifier, and whether the file holds two heads.": rivals & plain,
        "Most channels are identical or flat, so there is nothing to compare. They may be copies "
        "of one signal.": usual <= ROUND_OFF**0.5,
    }
    for why, where in doubts.items():
        context.doubt(where, why)


def _loose_reference(context: Context, passing: Array) -> Array:
    be, xp = context.backend, context.xp
    some = context.shared(sample)
    if not some.bands.narrow_widths[-1]:
        return xp.zeros_like(some.sound)
    count = be.count(passing)[..., None]
    rows = xp.reshape(some.directions, (*passing.shape, -1))
    total = be.matmul(be.real(passing)[..., None, :], rows)
    total = xp.reshape(total, some.directions[:, :, 0, ...].shape)
    # The size of the sum of unit vectors gives their mean correlation.
    squares = middle(be, xp.matrix_transpose(be.vecdot(total, total)))
    common = xp.clip(ratio(be, squares - count, count * (count - 1)), min=0.0, max=1.0)
    power = middle(be, xp.matrix_transpose(some.densities), passing[..., None, :]) ** 2
    shared, slow = power * common, 3
    noise = be.row_means(shared[..., slow:])
    own, eeg = (be.row_means(x[..., :slow]) for x in (power - shared, shared))
    return (noise > _LOOSE**2 * own) & (eeg < _BROADBAND**2 * noise)
