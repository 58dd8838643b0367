"""The criteria that methods are made of, and the protocol for writing one.

>>> from gpubad import criteria
>>> method = [criteria.Flat(), criteria.Deviation(threshold=4), criteria.Ransac(n_subsets=100)]
"""

from gpubad._common.public import publish
from gpubad.criteria._amplitude import Deviation, Flat, HFNoise
from gpubad.criteria._basic import HighVariance, PeakToPeak, RowCorrelation
from gpubad.criteria._correlation import SNR, Correlation, Dropout
from gpubad.criteria._finite import NotFinite
from gpubad.criteria._presets import preset
from gpubad.criteria._protocol import CannotRun, Context, Criterion, Finding
from gpubad.criteria._psd import PSD
from gpubad.criteria._ransac import Ransac
from gpubad.criteria._relax import Cap, Extreme, Muscle
from gpubad.criteria._tiered import Bridged, LowVariance, VarianceOutlier

__all__ = [
    "PSD",
    "SNR",
    "Bridged",
    "CannotRun",
    "Cap",
    "Context",
    "Correlation",
    "Criterion",
    "Deviation",
    "Dropout",
    "Extreme",
    "Finding",
    "Flat",
    "HFNoise",
    "HighVariance",
    "LowVariance",
    "Muscle",
    "NotFinite",
    "PeakToPeak",
    "Ransac",
    "RowCorrelation",
    "VarianceOutlier",
    "preset",
]

publish(globals())
