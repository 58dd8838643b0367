"""Whether an episode is certainly a fault, or may be the brain's.

The brain adds a smooth signal, whose spectrum falls or has a peak, to what the channel shares with
the others. Whatever does something else is a fault. A smooth signal is one only where it has no
field, and only a dense cap can tell that.
"""

from collections.abc import Callable
from enum import Enum, IntEnum, auto
from functools import partial

import numpy as np

from gpubad._numerics.spectra import frequencies, near_mains, within
from gpubad._repair.decide.excerpts import levelled, spectra


class Proof(IntEnum):
    #: It is no worse than its patch would be.
    HARMLESS = -1
    NONE = 0
    CERTAIN = auto()
    #: So large that no earlier repair of the same samples can have passed it.
    GROSS = auto()
    #: NaN or a constant.
    EXACT = auto()


class Sensors(Enum):
    #: Each sees its own tissue, whose activity may be sharp, fast or very slow.
    CONTACTS = auto()
    SPARSE = auto()
    DENSE = auto()


# A tenth of a second is silent under this share of the usual roughness.
_SILENT = 1 / 15
# An episode has a sign if this share of its windows is silent, or the second of its power shows it.
_SILENT_WINDOWS, _MOST_POWER = 1 / 3, 0.5
# A pop crosses this share of its range in so many seconds, and a spike two thirds of that. The step
# is this many times the window's usual one.
_ABRUPT, _STEP_SECONDS, _IMPULSIVE = 0.55, 0.008, 6.0
# Noise is as dense in a high band as this share of its mean over all bands.
_WHITE = 0.25
# Over this share of what is added is a straight line in a window of drift. At 1 Hz it is 0.3.
_STRAIGHT = 0.8
# A channel is compared with its prediction in these bands, since a rhythm changes only one, and in
# no fewer windows than these.
_SHARED_HZ, _FEWEST_WINDOWS = ((4.0, 13.0), (14.0, 30.0)), 5
# It has under this share of its usual gain, or over the inverse.
_OTHER_GAIN = 0.6
# The prediction takes up over this share of a signal that has a field.
_FIELD = 0.2
# From this multiple of the channel's SD, a swing is larger than any on the scalp.
_HUGE = 60.0
_EEG_HZ = 30.0
# As multiples of the power that the prediction usually misses, and the last of the channel's own.
_STANDS_OUT, _GROSS, _GROSS_TO_OWN = 2.0, 100.0, 16.0


class Usual:
    """A channel in its good time, beside its prediction. Windows are (2, windows, samples)."""

    def __init__(self, windows: np.ndarray, sfreq: float) -> None:
        self._sfreq, self._hz = sfreq, frequencies(windows.shape[-1], sfreq)
        windows = levelled(windows)
        missed = windows[0] - windows[1]
        self._roughness = np.median(self._by_tenth(windows[0]))
        self._missed = np.median(missed.var(axis=-1))
        self._density = np.median(np.abs(spectra(missed)) ** 2, axis=0) / np.log(2)
        self._covariance = np.median(_covariances(windows), axis=-1)
        own = np.median(np.abs(spectra(windows[0])) ** 2, axis=0)
        bands = np.array([within(self._hz, band) for band in _SHARED_HZ])
        self._whitening = bands / np.where(own > 0, own, np.inf)
        self._shared = np.median(self._products(windows), axis=-2)

    def proofs(self, windows: np.ndarray, sensors: Sensors, passing: np.ndarray) -> np.ndarray:
        """For (2, episodes, windows, samples). One that is `passing` is brief, and in a good
        channel."""
        is_missing, windows = ~np.isfinite(windows[0]).all(axis=(1, 2)), levelled(windows)
        is_flat, is_silent = self._silences(windows[0], sensors)
        power = (windows[0] - windows[1]).var(axis=-1)
        gross = power.max(axis=-1) > max(_GROSS * self._missed, _GROSS_TO_OWN * self._covariance[0])

        def among(asked: np.ndarray, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
            answers = np.zeros(len(asked), bool)
            answers[asked] = test(windows[:, asked]) if asked.any() else False
            return answers

        harmless = passing & ~among(passing, self._spoils)
        certain = among(~harmless & (sensors is Sensors.DENSE), self._lacks_a_field)
        certain |= among(~harmless & ~certain, partial(self._has_a_faults_shape, sensors))
        certain |= among(~certain & (sensors is not Sensors.CONTACTS), self._has_other_gain)
        return np.select(
            [is_missing | is_flat, certain & gross & ~is_silent, certain | is_silent, harmless],
            [Proof.EXACT, Proof.GROSS, Proof.CERTAIN, Proof.HARMLESS],
            Proof.NONE,
        )

    def _silences(self, own: np.ndarray, sensors: Sensors) -> list[np.ndarray]:
        """The episodes that are often flat, and those that are often nearly so."""
        roughness, limits = self._by_tenth(own), (0.0, _SILENT * self._roughness)
        # A seizure may drive a contact to its rails for a while.
        tenths = 0.5 if sensors is Sensors.CONTACTS else 0.0
        silent = (np.mean(roughness <= limit, axis=-1) > tenths for limit in limits)
        return [(x.mean(axis=-1) >= _SILENT_WINDOWS) & (self._roughness > 0) for x in silent]

    def _added_density(self, missed: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(spectra(missed)) ** 2 - self._density)

    def _has_a_faults_shape(self, sensors: Sensors, windows: np.ndarray) -> np.ndarray:
        """Whether most of what is added has one that the brain does not make."""
        missed = windows[0] - windows[1]
        added = np.maximum(missed.var(axis=-1) - _STANDS_OUT * self._missed, 0.0)
        density = self._added_density(missed)
        signs = self._is_white(density, sensors)
        if sensors is not Sensors.CONTACTS:
            signs |= self._is_abrupt(missed) | self._is_hum(density) | _is_drift(missed, added)
            signs |= np.ptp(missed, axis=-1) > _HUGE * self._covariance[0] ** 0.5
        return np.asarray(np.vecdot(added, signs) > _MOST_POWER * added.sum(axis=-1))

    def _spoils(self, windows: np.ndarray) -> np.ndarray:
        """More than a patch would. A little muscle does not, since the EEG under it is whole."""
        missed, eeg = windows[0] - windows[1], self._hz <= _EEG_HZ
        in_eeg = self._added_density(missed).mean(axis=-2) @ eeg > _STANDS_OUT * self._density @ eeg
        power = missed.var(axis=-1).mean(axis=-1)
        return np.asarray(in_eeg | (power > self._missed + self._covariance[0]))

    def _by_tenth(self, x: np.ndarray) -> np.ndarray:
        """(..., tenths of a second): the mean change from sample to sample."""
        length = min(max(4, round(self._sfreq / 10)), x.shape[-1])
        tenths = x[..., : x.shape[-1] // length * length].reshape(*x.shape[:-1], -1, length)
        return np.asarray(np.abs(np.diff(tenths)).mean(axis=-1))

    def _is_white(self, added: np.ndarray, sensors: Sensors) -> np.ndarray:
        """By medians over the band, which no rhythm moves. A low-pass may have left only the lower
        band, where a contact could have a seizure."""
        bands = [(0.25 * self._sfreq, 0.45 * self._sfreq)]
        bands += [] if sensors is Sensors.CONTACTS else [(25.0, 45.0)]
        white = np.zeros(added.shape[:-1], bool)
        for low, high in bands:
            band = within(self._hz, (max(low, 25.0), high))
            if band.any():
                below = within(self._hz, (0.5, high)) & ~near_mains(self._hz, 2.0)
                dense = np.median(added[..., band], axis=-1)
                white |= dense > _WHITE * np.abs(added[..., below].mean(axis=-1))
        return white

    def _is_hum(self, density: np.ndarray) -> np.ndarray:
        added = np.maximum(density, 0.0)
        return np.asarray(added @ near_mains(self._hz, 3.0) > _MOST_POWER * added.sum(axis=-1))

    def _is_abrupt(self, missed: np.ndarray) -> np.ndarray:
        lag = min(max(1, round(_STEP_SECONDS * self._sfreq)), missed.shape[-1] - 1)
        steps = np.abs(missed[..., lag:] - missed[..., :-lag])
        least = np.maximum(_ABRUPT * np.ptp(missed, axis=-1), _IMPULSIVE * np.median(steps, -1))
        return np.asarray(steps.max(axis=-1) > least)

    def _products(self, windows: np.ndarray) -> np.ndarray:
        """(3, ..., bands): the channel's power, its product with the prediction, and that
        one's power, with all frequencies alike."""
        own, predicted = spectra(windows)
        each = (own * own.conj(), own * predicted.conj(), predicted * predicted.conj())
        return np.asarray(np.stack(each).real @ self._whitening.T)

    def _has_other_gain(self, windows: np.ndarray) -> np.ndarray:
        """It has lost the others' signal, or has that signal in another size."""
        _, episodes, count, _ = windows.shape
        if count < _FEWEST_WINDOWS or not (self._shared > 0).all():
            return np.zeros(episodes, bool)
        products = np.median(self._products(windows), axis=-2)
        # NaN fails every test below.
        own, shared, predicted = np.where(products[0] * products[2] > 0, products, np.nan)
        gain, usual = shared / predicted, self._shared[1] / self._shared[2]
        values = np.count_nonzero(self._whitening, axis=1) * count / 2
        doubt = np.sqrt(np.maximum(own / predicted - gain**2, 0.0) / values)
        lost = np.abs(gain) + 1.5 * doubt < _OTHER_GAIN * usual
        # A source under the electrode raises the prediction too.
        in_step = 2 * gain * shared / own > usual * self._shared[1] / self._shared[0]
        in_step &= (gain < 0) | (_OTHER_GAIN * (gain - doubt) > usual)
        in_step &= predicted < 2 * self._shared[2]
        return np.asarray(lost.all(axis=-1) | in_step.all(axis=-1))

    def _lacks_a_field(self, windows: np.ndarray) -> np.ndarray:
        own, shared = _covariances(windows).mean(axis=-1) - self._covariance[:, None]
        return np.asarray((own <= self._covariance[0]) | (shared <= _FIELD * own))


def _covariances(windows: np.ndarray) -> np.ndarray:
    """(2, ..., windows): of the channel with itself, and with its prediction."""
    return np.asarray(np.vecdot(windows[0], windows) / windows.shape[-1])


def _is_drift(missed: np.ndarray, added: np.ndarray) -> np.ndarray:
    ramp = np.linspace(-1, 1, missed.shape[-1])
    return np.asarray((missed @ ramp) ** 2 / (ramp @ ramp) / len(ramp) > _STRAIGHT * added)
