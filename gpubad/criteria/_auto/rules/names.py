"""The name and the advice for a channel that the general tests found bad. They decide nothing."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from gpubad._backend import Array
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import over_time, overall
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.regions import CONNECTED
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._auto.evidence.sample import sample
from gpubad.criteria._auto.rules.base import AutoCriterion
from gpubad.criteria._auto.rules.distortion import detached, opposition
from gpubad.criteria._auto.rules.events import events
from gpubad.criteria._auto.rules.own_signal import EXCESS
from gpubad.criteria._auto.rules.verdict import verdict
from gpubad.criteria._protocol import CannotRun, Context, Finding

#: The key, in a finding's details, of the windows that stood out and were kept.
KEPT = "kept by auto"
#: Under this share of its neighbours' size, a channel that does not follow them is dead, not weak.
FAINT = 0.25
# What a fault is named after stands this many times above the rest.
_CLEARLY = 1.5
# A pop makes this share of its window's range in one step.
_ABRUPT = 0.85


class Diagnosis(NamedTuple):
    #: (items, channels): true under one name alone, also for a good channel.
    fits: Array
    score: Array


def diagnoses(context: Context, sensitivity: float) -> dict[str, Diagnosis]:
    be, xp = context.backend, context.xp
    found, rest = context.shared(verdict, sensitivity), context.shared(residual)
    near = context.shared(peers)
    excess, gains, tests = found.levels.excess, found.levels.gain, found.evidence
    own, noise = (
        xp.max(tests[..., a:b], axis=-1) for a, b in ((0, Band.MID), (Band.MID, Band.MAINS))
    )
    hum, wander, distortion = xp.unstack(tests[..., Band.MAINS :], axis=-1)
    gain, opposed = middle(be, gains[..., Band.THETA : Band.MID]), context.shared(opposition)
    even = be.sort(gains)[..., -2] < EXCESS * be.sort(gains)[..., 1]
    r = xp.where(opposed > CONNECTED, -opposed, found.levels.correlation)
    follows = ratio(be, r, xp.abs(near.usual(context, context.shared(overall).correlation[..., 0])))
    on_head, steady = ~context.shared(detached), ~found.fitful
    added, apart = steady & on_head, follows < CONNECTED / 2
    hiss, mains = xp.max(excess[..., Band.MID : Band.MAINS], axis=-1), excess[..., Band.MAINS]
    tilted = (gains[..., Band.MID] > _CLEARLY * gains[..., Band.THETA]) | (gain < _CLEARLY)
    broad = xp.maximum(excess[..., Band.BETA], excess[..., Band.HIGH]) > _CLEARLY
    pops = be.count(found.sudden & (rest.jump > _ABRUPT * rest.extent))
    faint = (gain < xp.where(on_head, be.full((), FAINT), FAINT**2)) & (gains[..., 0] < 2 * FAINT)
    signs = {
        "dead": (steady & apart & faint, gain),
        "inverted": ((follows < -CONNECTED) & (gain < EXCESS) & (context.ch_type == "eeg"), r),
        "weak": (added & even & (_CLEARLY * gain < 1), gain),
        "mains": (added & (_CLEARLY * hum > 1) & (mains > _CLEARLY * hiss), mains),
        "hiss": (
            added & (_CLEARLY * noise > 1) & broad & tilted & (hiss > excess[..., Band.THETA]),
            hiss,
        ),
        "loud": (added & even & (gain > _CLEARLY) & (follows > CONNECTED), gain),
        "pops": (on_head & ~apart & (2 * pops > be.count(found.sudden)), pops),
        "drift": (added & ~apart & (wander > xp.maximum(own, distortion)), excess[..., Band.SLOW]),
        "disconnected": (~on_head | (steady & apart & even), r),
        "intermittent": (found.fitful, share(be, found.episodes, rest.seen.valid)),
        "foreign": (
            xp.maximum(own, noise) > distortion,
            xp.max(excess[..., : Band.MAINS], axis=-1),
        ),
        "distorted": (xp.ones_like(steady), r),
    }
    named, free = {}, xp.ones_like(steady)
    for name, (fits, score) in signs.items():
        named[name], free = Diagnosis(fits & free, score), free & ~fits
    return named


def under_name(context: Context, criterion: AutoCriterion) -> tuple[Array, Array]:
    """The evidence and the bad windows of the channels that have this criterion's name."""
    found = context.shared(verdict, criterion.sensitivity)
    fits = context.shared(diagnoses, criterion.sensitivity)[criterion.name].fits
    # A channel that has a name already is not also bad all the time for another reason.
    when = (found.episodes | (found.always & context.usable)[..., None]) & fits[..., None]
    return context.xp.where(fits, found.badness / criterion.sensitivity, 0.0), when


@dataclass(frozen=True)
class Named(AutoCriterion):
    """Reports the channels that have its name."""

    reason: ClassVar[str]

    def evaluate(self, context: Context) -> Finding:
        more = self.more(context)
        score = context.shared(diagnoses, self.sensitivity)[self.name].score
        evidence, when = under_name(context, self)
        return self.finding(context, self.reason, score, evidence, bad_windows=when, **more)

    def more(self, context: Context) -> dict[str, Any]:
        return {}


def _window_excess(context: Context, band: Band) -> Array:
    left = context.shared(residual).left[:, :, band, :]
    usual = context.shared(peers).usual(context, over_time(context, left, 50)[0])
    return ratio(context.backend, left, usual)


class Inverted(Named):
    name = "inverted"
    reason = "inverted (r = {score:.2f} with its neighbours): check the polarity of its input"

    def more(self, context: Context) -> dict[str, Any]:
        if context.ch_type != "eeg":
            raise CannotRun("applies to scalp EEG; elsewhere polarity turns between sensors")
        return {}


class Weak(Named):
    name = "weak"
    reason = "too weak, {score:.2f} of its neighbours: check the gain and the lead"


class Loud(Named):
    name = "loud"
    reason = "too loud, {score:.1f} times its neighbours: check the gain and the contact"


class Mains(Named):
    name = "mains"
    reason = "mains hum {score:.0f} times the usual: high impedance; add gel or reseat it"

    def more(self, context: Context) -> dict[str, Any]:
        if context.sfreq <= 100:
            raise CannotRun(f"needs a sampling rate above 100 Hz, got {context.sfreq:g} Hz")
        return {"window_scores": _window_excess(context, Band.MAINS)}


class Hiss(Named):
    name = "hiss"
    reason = "hiss {score:.0f} times the usual: poor contact or a faulty input; reseat it"

    def more(self, context: Context) -> dict[str, Any]:
        if not context.shared(sample).bands.widths[Band.MID]:
            raise CannotRun(f"needs a sampling rate of 50 Hz or more, got {context.sfreq:g} Hz")
        return {}


class Pops(Named):
    name = "pops"
    reason = "pops in {score:.0f} windows: unstable contact; add gel or replace the electrode"

    def more(self, context: Context) -> dict[str, Any]:
        if len(context.shared(residual).seen.windows) < 3:
            raise CannotRun("needs at least 3 s of data")
        return {"window_scores": context.shared(events).evidence}


class Drift(Named):
    name = "drift"
    reason = "drifts {score:.0f} times as much as usual: sweat, drying gel or a moving lead"


class Disconnected(Named):
    """Its window scores are every channel's residual, as a multiple of the usual one."""

    name = "disconnected"
    reason = "unrelated to its neighbours (r = {score:.2f}): probably off the scalp; reseat it"

    def more(self, context: Context) -> dict[str, Any]:
        return {"window_scores": _window_excess(context, Band.THETA), "neutral": None}


class Bursts(Pops):
    name = "intermittent"
    reason = (
        "parts from its neighbours in {score:.0%} of windows: secure the electrode and its lead"
    )


class Foreign(Named):
    name = "foreign"
    reason = (
        "has a signal that no neighbour shows, {score:.0f} times the usual: check for a moving "
        "lead, an artery under it or a device nearby"
    )


class Distorted(Named):
    """As the last, it also tells what stood out and was kept."""

    name = "distorted"
    reason = (
        "lacks or distorts part of its neighbours' signal (r = {score:.2f}): check its lead, and "
        "the filter and range of its input"
    )

    def more(self, context: Context) -> dict[str, Any]:
        return {"details": {KEPT: context.shared(verdict, self.sensitivity).kept}}
