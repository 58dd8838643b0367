"""The name and the advice for a channel that the general tests found bad. They decide nothing."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from gpubad._backend import Array, Backend, formula
from gpubad._numerics.moments import ratio, share
from gpubad._numerics.quantiles import middle
from gpubad.criteria._auto.evidence.bands import Band
from gpubad.criteria._auto.evidence.levels import over_time, overall
from gpubad.criteria._auto.evidence.peers import peers
from gpubad.criteria._auto.evidence.regions import CONNECTED
from gpubad.criteria._auto.evidence.residual import residual
from gpubad.criteria._auto.rules.base import AutoCriterion, intracranial
from gpubad.criteria._auto.rules.distortion import detached, opposition
from gpubad.criteria._auto.rules.events import events
from gpubad.criteria._auto.rules.own_signal import EXCESS
from gpubad.criteria._auto.rules.verdict import Verdict, verdict
from gpubad.criteria._protocol import CannotRun, Context, Finding

#: The key, in a finding's details, of the windows that stood out and were kept.
KEPT = "kept by auto"
#: Under this share of its neighbours' size, a channel that does not follow them is dead, not weak.
FAINT = 0.25
# What a fault is named after stands this many times above the rest.
_CLEARLY = 1.5
# A pop makes this share of its window's range in one step.
_ABRUPT = 0.85
REASONS = {
    "inverted": "inverted (r = {score:.2f} with its neighbours): check the polarity of its input",
    "weak": "too weak, {score:.2f} of its neighbours: check the gain and the lead",
    "loud": "too loud, {score:.1f} times its neighbours: check the gain and the contact",
    "mains": "mains hum {score:.0f} times the usual: high impedance; add gel or reseat it",
    "hiss": "hiss {score:.0f} times the usual: poor contact or a faulty input; reseat it",
    "pops": "pops in {score:.0f} windows: unstable contact; add gel or replace the electrode",
    "drift": "drifts {score:.0f} times as much as usual: sweat, drying gel or a moving lead",
    "disconnected": "unrelated to its neighbours (r = {score:.2f}): probably off the scalp; "
    "reseat it",
    "intermittent": "loses contact in {score:.0%} of windows: secure the electrode and its lead",
    "foreign": "has a signal that no neighbour shows, {score:.0f} times the usual: check for a "
    "moving lead, an artery under it or a device nearby",
    "distorted": "lacks or distorts part of its neighbours' signal (r = {score:.2f}): check its "
    "lead, and the filter and range of its input",
}
# A channel gets the first that fits.
_NAMES = (
    *("dead", "inverted", "weak", "mains", "hiss", "loud", "pops", "drift", "disconnected"),
    *("intermittent", "foreign", "distorted"),
)


class Diagnosis(NamedTuple):
    #: (items, channels): true under one name alone, also for a good channel.
    fits: Array
    score: Array


def _unfit(context: Context) -> dict[str, str]:
    """The names that this data cannot show, and why."""
    why, rate = {}, f"got {context.sfreq:g} Hz"
    if context.ch_type != "eeg" or context.shared(intracranial):
        why["inverted"] = "applies to scalp EEG; elsewhere polarity turns between sensors"
    if context.sfreq <= 100:
        why["mains"] = f"needs a sampling rate above 100 Hz, {rate}"
    if context.sfreq < 50:
        why["hiss"] = f"needs a sampling rate of 50 Hz or more, {rate}"
    if len(context.shared(residual).seen.windows) < 3:
        why["pops"] = why["intermittent"] = "needs at least 3 s of data"
    return why


def diagnoses(context: Context, sensitivity: float) -> dict[str, Diagnosis]:
    be, rest = context.backend, context.shared(residual)
    usual = context.shared(peers).usual(be, context.shared(overall).correlation[..., 0])
    found = context.shared(verdict, sensitivity)
    sudden = be.count(found.sudden), _pops(be, found.sudden, rest.jump, rest.extent)
    others = (context.shared(opposition), context.shared(detached), usual)
    lasts = share(be, found.episodes, rest.seen.valid)
    each = _diagnoses(be, found, *others, *sudden, lasts, tuple(_unfit(context)))
    return {name: Diagnosis(*each[2 * place : 2 * place + 2]) for place, name in enumerate(_NAMES)}


@formula
def _pops(be: Backend, sudden: Array, jump: Array, extent: Array) -> Array:
    return be.count(sudden & (jump > _ABRUPT * extent))


@formula
def _diagnoses(
    be: Backend, found: Verdict, opposed: Array, off_head: Array, usual_r: Array, sudden: Array,
    pops: Array, lasts: Array, unfit: tuple[str, ...],
) -> list[Array]:  # fmt: skip
    """For each of `_NAMES`, who has it and then the score."""
    xp = be.xp
    excess, gains, tests = found.levels.excess, found.levels.gain, found.evidence
    own = xp.max(tests[..., : Band.MID], axis=-1)
    noise = xp.max(tests[..., Band.MID : Band.MAINS], axis=-1)
    hum, wander, distortion = xp.unstack(tests[..., Band.MAINS :], axis=-1)
    gain, ranked = middle(be, gains[..., Band.THETA : Band.MID]), be.sort(gains)
    even = ranked[..., -2] < EXCESS * ranked[..., 1]
    r = xp.where(opposed > CONNECTED, -opposed, found.levels.correlation)
    follows = ratio(be, r, xp.abs(usual_r))
    on_head, steady = ~off_head, ~found.fitful
    added, apart = steady & on_head, follows < CONNECTED / 2
    hiss, mains = xp.max(excess[..., Band.MID : Band.MAINS], axis=-1), excess[..., Band.MAINS]
    tilted = (gains[..., Band.MID] > _CLEARLY * gains[..., Band.THETA]) | (gain < _CLEARLY)
    tilted &= _CLEARLY * gains[..., Band.MID] > 1
    broad = xp.maximum(excess[..., Band.BETA], excess[..., Band.HIGH]) > _CLEARLY
    broad, largest = broad & (hiss > excess[..., Band.THETA]), xp.max(excess[..., :-2], axis=-1)
    faint = (gain < xp.where(on_head, be.full((), FAINT), FAINT**2)) & (gains[..., 0] < 2 * FAINT)
    signs = {
        "dead": (steady & apart & faint, gain),
        "inverted": ((follows < -CONNECTED) & (gain < EXCESS), r),
        "weak": (added & even & (_CLEARLY * gain < 1), gain),
        "mains": (added & (_CLEARLY * hum > 1) & (mains > _CLEARLY * hiss), mains),
        "hiss": (added & (_CLEARLY * noise > 1) & broad & tilted, hiss),
        "loud": (added & even & (gain > _CLEARLY) & (follows > CONNECTED), gain),
        "pops": (on_head & ~apart & (2 * pops > sudden), pops),
        "drift": (added & ~apart & (wander > xp.maximum(own, distortion)), excess[..., Band.SLOW]),
        "disconnected": (~on_head | (steady & apart & even), r),
        "intermittent": (found.fitful, lasts),
        "foreign": (xp.maximum(own, noise) > distortion, largest),
        "distorted": (xp.ones_like(steady), r),
    }
    named, free = [], xp.ones_like(steady)
    for name in _NAMES:
        fits, score = signs[name]
        fits = fits & (name not in unfit)
        named += [fits & free, score]
        free = free & ~fits
    return named


def under_name(context: Context, criterion: AutoCriterion) -> tuple[Array, Array]:
    """The evidence and the bad windows of the channels that have this criterion's name."""
    found = context.shared(verdict, criterion.sensitivity)
    fits = context.shared(diagnoses, criterion.sensitivity)[criterion.name].fits
    badness = found.badness if criterion.sensitivity == 1 else found.badness / criterion.sensitivity
    when = _bad_windows(context.backend, found.episodes, found.always, context.usable, fits)
    return context.xp.where(fits, badness, 0.0), when


@formula
def _bad_windows(be: Backend, episodes: Array, always: Array, usable: Array, fits: Array) -> Array:
    # A channel that has a name already is not also bad all the time for another reason.
    return (episodes | (always & usable)[..., None]) & fits[..., None]


@dataclass(frozen=True)
class Named(AutoCriterion):
    """Reports the channels that have one of the names in `REASONS`."""

    name: str = "distorted"  # type: ignore[misc]

    def evaluate(self, context: Context) -> Finding:
        found = context.shared(verdict, self.sensitivity)
        if self.name in _unfit(context):
            raise CannotRun(_unfit(context)[self.name])
        evidence, when = under_name(context, self)
        more: dict[str, Any] = {"bad_windows": when}
        if self.name in ("pops", "intermittent"):
            more["window_scores"] = context.shared(events).evidence
        if band := {"mains": Band.MAINS, "disconnected": Band.THETA}.get(self.name):
            left = context.shared(residual).left[:, :, band, :]
            usual = context.shared(peers).usual(context.backend, over_time(context, left, 50)[0])
            more["window_scores"] = ratio(context.backend, left, usual)
        if self.name == "disconnected":  # the report shows these for every channel
            more |= {"neutral": None, "details": {KEPT: found.kept}}
        score = context.shared(diagnoses, self.sensitivity)[self.name].score
        return self.finding(context, REASONS[self.name], score, evidence, **more)
