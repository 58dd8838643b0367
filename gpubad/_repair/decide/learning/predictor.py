"""Chooses the weights for each channel, and tests them on data that they were not fitted on."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gpubad._repair.decide.learning import fitting
from gpubad._repair.decide.learning.fitting import missed
from gpubad._repair.decide.learning.focus import Focus
from gpubad._repair.decide.learning.lessons import Lesson, Lessons, Run
from gpubad._repair.weights import FEWEST_DONORS, Interpolator, Trial, Weights, scalp_electrodes
from gpubad._spatial.layout import Layout
from gpubad.criteria._bandwidth import spread_out

#: From this error, as a share of the channel's SD, a repair is no better than zeros.
USELESS = 0.95
#: From this many electrodes, they are near enough for each other's fields. A 10-20 cap has fewer.
DENSE_CAP = 24
# Kriging is tested on the channels that it was fitted to. Of its repairs on a sparse cap that it
# expects to leave more than this, two in five are no better than zeros.
_USELESS_KRIGING = 0.75
# So many good channels stand in for one that was never good.
_STAND_INS = 6
# A few stand-ins scatter, and kriging is mostly the better; so it must lose by this factor.
_CLEARLY_BETTER = 1.3
# A fault in an average reference is on all channels. Weights that sum to far from one would bring
# it back, so the fit is told of a common signal with this share of the usual variance.
_COMMON = 0.05
# After ICA, some fields are absent from the data, and weights could amplify one that appears later.
# So the fit is also told of all smooth fields, with this share.
_UNSEEN = 0.005
# Kriging has not seen the channel, so its weights are not moved along the data's faintest patterns.
_KRIGING_RIDGE = 0.01
# Drift and hum count for at most this share of the band: enough not to be amplified.
_OUTSIDE = 0.1
_OWN_TIME, _OTHER_RUNS, _OTHER_CHANNELS = "its good time", "other runs", "good channels"

#: By method, the weights for one channel. The first is the standard method.
Methods = dict[str, np.ndarray]


def is_useful(weights: Weights, margin: float = 1.0) -> bool:
    """For one channel, even if its error is `margin` times as large. Not if it is untested."""
    (trial,) = weights.trials
    is_guess = (trial.method, trial.tested_on) == ("kriging", _OTHER_CHANNELS)
    is_sparse = len(weights.sources) < DENSE_CAP
    return margin * trial.error < (_USELESS_KRIGING if is_guess and is_sparse else USELESS)


class Predictor(Interpolator):
    """An `Interpolator` whose weights come with their errors. With `learn`, it also fits them."""

    def __init__(
        self, layout: Layout, origin: Any, info: Any, run: Run, others: Sequence[Run], learn: bool
    ) -> None:
        super().__init__(layout, origin, info)
        self.run, self._lessons, self.learn = run, Lessons(run, others if learn else ()), learn
        self._inside = ~self.mask(layout.outside)
        self.able = self._inside if learn else self.usable
        self._chosen: dict[tuple[int, bytes], tuple[np.ndarray, Trial] | None] = {}
        self._on_meg: dict[str, dict[str, float]] = {}

    def taught(self, rows: Sequence[int], good: np.ndarray) -> dict[int, float]:
        """The errors of those `rows` that have good time to learn from."""
        rows = [row for row in rows if self._lessons.is_ever_good(row) and self._inside[row]]
        return {
            row: found[1].error
            for row, found in zip(rows, self._choices(rows, good), strict=True)
            if found and found[1].tested_on != _OTHER_CHANNELS
        }

    def attempts(self, rows: Sequence[int], good: np.ndarray) -> dict[int, Weights]:
        """The best weights for each row, however poor. Where there is no way, they are empty."""
        found = {}
        for row, choice in zip(rows, self._choices(rows, good), strict=True):
            weights, trial = choice or (np.zeros(len(good)), Trial("", np.nan, ""))
            sources = np.flatnonzero(weights)
            found[row] = Weights(np.array([row]), sources, weights[None, sources], (trial,))
        return found

    def _donors(self, row: int, good: np.ndarray) -> np.ndarray:
        return np.asarray(good & self._inside & (self.kinds == self.kinds[row]) & ~self.mask([row]))

    def _choices(self, rows: Sequence[int], good: np.ndarray) -> list[Any]:
        """For each row its weights and their trial, or None if there is no way."""
        keys = {row: (row, self._donors(row, good).tobytes()) for row in rows}
        new = [row for row in rows if keys[row] not in self._chosen]
        # Mapping a field takes a second, and does not beat a regression that has ample time.
        taught = [row for row in new if self.kinds[row] == "meg" and self._is_well_taught(row)]
        standard = self._standard(sorted({*new} - {*taught}), good & ~self.mask(rows))
        for row in new:
            methods = standard.get(row, {})
            self._chosen[keys[row]] = self._choose(row, self._donors(row, good), methods)
        return [self._chosen[keys[row]] for row in rows]

    def _is_well_taught(self, row: int) -> bool:
        return self.learn and self.run.has_ample_time(row)

    def _standard(self, rows: Sequence[int], good: np.ndarray) -> dict[int, Methods]:
        """The methods that know nothing of the data. MNE's take as long for one row as for all."""
        geometry = self._info is not None
        able = [row for row in rows if not self.obstacle(row, good, meg_geometry=geometry)]
        found: dict[int, Methods] = {row: {} for row in rows}
        for standard in self.weights(able, good):
            for name, own in self.variants(standard).items():
                whole = np.zeros((len(own), len(good)))
                whole[:, standard.sources] = own
                for row, weights in zip(standard.targets.tolist(), whole, strict=True):
                    found[row][name] = weights
        return found

    def _choose(
        self, row: int, donors: np.ndarray, standard: Methods
    ) -> tuple[np.ndarray, Trial] | None:
        if self.run.overall is None:
            return next(((own, Trial(name, np.nan, "")) for name, own in standard.items()), None)
        methods = self._spatial(row, donors, standard)
        lesson = self._lessons.of(row, donors)
        if lesson is not None and lesson.inside[:, row, row].sum() > 0:
            errors = self._on_good_time(row, donors, methods, lesson)
            tested_on = _OTHER_RUNS if lesson.from_other_runs else _OWN_TIME
        elif methods:
            errors, tested_on = self._on_stand_ins(row, donors, methods), _OTHER_CHANNELS
        if not methods:
            return None
        errors = {name: errors.get(name, np.nan) for name in methods}
        name = next(iter(methods))
        if self.learn or errors[name] >= USELESS:
            ranked = {own: np.nan_to_num(error, nan=np.inf) for own, error in errors.items()}
            if tested_on == _OTHER_CHANNELS and "kriging" in ranked:
                ranked["kriging"] /= _CLEARLY_BETTER
            name = min(ranked, key=ranked.__getitem__)
        return methods[name], Trial(name, errors[name], tested_on if errors[name] >= 0 else "")

    def _for_fitting(self, row: int, inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
        kinds = self.layout.kinds
        alike = self._inside & (kinds == kinds[row])
        usual, beyond = (np.median(np.diag(own)[alike]) for own in (inside, outside))
        fitted = inside + outside * min(1.0, _OUTSIDE * usual / beyond if beyond else 0)
        return fitted if self.kinds[row] == "meg" else fitted + usual * self._foreseen

    @cached_property
    def _foreseen(self) -> np.ndarray:
        scalp = np.where(scalp_electrodes(self.layout)[:, None], self.layout.positions, np.nan)
        return _COMMON + _UNSEEN * fitting.any_field(scalp)

    @cached_property
    def _overall(self) -> np.ndarray:
        assert self.run.overall is not None
        return self.run.overall.inside

    def _keeper(
        self, row: int, methods: Methods, covariance: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        if self.layout.types[row] != "eeg" or "splines" not in methods:
            return np.asarray
        return Focus.under(row, self.centred(self.kinds[row]), methods["splines"], covariance).kept

    def _spatial(self, row: int, donors: np.ndarray, standard: Methods) -> Methods:
        """All methods that need no good time of the channel's own."""
        placed = donors & self.usable
        if not self.learn or not standard or self.kinds[row] == "meg":
            return dict(standard)
        if placed.sum() <= FEWEST_DONORS or not np.diag(self._overall)[placed].any():
            return dict(standard)
        used = self.run.in_use(row)
        weights = fitting.kriged(used.inside, self.layout.positions, row, placed)
        steadied = fitting.regular(self._for_fitting(row, *used), _KRIGING_RIDGE)
        return standard | {"kriging": self._keeper(row, standard, steadied)(weights)}

    def _on_good_time(
        self, row: int, donors: np.ndarray, methods: Methods, lesson: Lesson
    ) -> dict[str, float]:
        """The errors of `methods`, to which this adds the regression."""
        tried, whole = dict(methods), lesson.inside.sum(axis=0)
        if methods and not np.array_equal(donors, lesson.donors):
            tried = self._spatial(row, lesson.donors, self._standard([row], lesson.donors)[row])
        left = {name: float(missed(whole, row, own)) for name, own in tried.items()}
        rows, loss = fitting.most_alike(whole, row, lesson.donors), 1.0
        if self.learn and len(rows):
            taught = self._for_fitting(row, whole, lesson.outside)
            used = self._for_fitting(row, *self.run.in_use(row))
            noise = fitting.noisier(taught, used, rows)
            kept = self._keeper(row, methods, (taught + used) / 2)
            priors = [np.zeros(len(whole)), *tried.values()]
            methods["regression"], missing = fitting.regressed(
                taught, lesson.inside, row, rows, noise, priors, kept
            )
            if lesson.from_other_runs:
                loss = fitting.transfer_loss(whole, self._overall, rows, _STAND_INS)
            left = {name: left[name] + noise @ own**2 for name, own in tried.items()}
            left["regression"] = missing * loss**2
        return {name: float(np.sqrt(own / whole[row, row])) for name, own in left.items()}

    def _on_stand_ins(self, row: int, donors: np.ndarray, methods: Methods) -> dict[str, float]:
        """From good channels nearby, each repaired in the same way from the rest."""
        able = donors & self.usable & (np.diag(self._overall) > 0)
        able &= self.layout.types == self.layout.types[row]
        if self.kinds[row] == "meg":
            return self._on_meg_stand_ins(row, donors, able)
        positions = self.layout.positions
        errors: dict[str, list[float]] = {name: [] for name in methods}
        for other in fitting.nearest_to(positions, row, able)[:_STAND_INS].tolist():
            rest = donors & ~self.mask([other])
            theirs = self._spatial(other, rest, self._standard([other], rest)[other])
            for name, own in theirs.items():
                # A stand-in has a gap beside it, and the channel may lie at the rim.
                harder = fitting.difficulty(positions, row, methods[name])
                harder /= fitting.difficulty(positions, other, own)
                # Beside the reference a channel is small, and the same error is a larger share.
                smaller = self._size(own) / (self._size(methods[name]) or np.inf)
                errors[name].append(harder * smaller**0.5 * self._error(other, own))
        return {name: _typical(own) for name, own in errors.items()}

    def _on_meg_stand_ins(self, row: int, donors: np.ndarray, able: np.ndarray) -> dict[str, float]:
        """Mapping a field is slow, so one set from all over the helmet serves each type."""
        ch_type, rows = self.layout.types[row], np.flatnonzero(able)
        if ch_type not in self._on_meg:
            rows = rows[spread_out(len(rows), min(2 * _STAND_INS, len(rows) // _STAND_INS))]
            errors: dict[str, list[float]] = {}
            for other, methods in self._standard(rows.tolist(), donors & ~self.mask(rows)).items():
                for name, own in methods.items():
                    errors.setdefault(name, []).append(self._error(other, own))
            self._on_meg[ch_type] = {name: _typical(own) for name, own in errors.items()}
        return self._on_meg[ch_type]

    def _size(self, weights: np.ndarray) -> float:
        return float(np.sqrt(max(weights @ self._overall @ weights, 0.0)))

    def _error(self, row: int, weights: np.ndarray) -> float:
        return float(np.sqrt(missed(self._overall, row, weights) / self._overall[row, row]))


def _typical(errors: list[float]) -> float:
    """A stand-in may be a faulty channel that nobody marked, or lie beside one."""
    return float(np.median(errors)) if errors else np.nan
