"""The named methods."""

from gpubad._common.checks import check_choice, check_number
from gpubad.criteria._amplitude import Deviation, Flat, HFNoise
from gpubad.criteria._auto import auto_criteria
from gpubad.criteria._basic import HighVariance, PeakToPeak, RowCorrelation
from gpubad.criteria._correlation import SNR, Correlation, Dropout
from gpubad.criteria._finite import NotFinite
from gpubad.criteria._protocol import Criterion
from gpubad.criteria._ransac import Ransac
from gpubad.criteria._relax import Cap, Extreme, Muscle
from gpubad.criteria._tiered import Bridged, LowVariance, VarianceOutlier

METHODS = ("auto", "prep", "relax", "tiered", "basic")


def preset(name: str, sensitivity: float = 1.0) -> list[Criterion]:
    """The criteria of a named method, as a list to edit and pass back as ``method``."""
    check_choice("method", name, METHODS)
    check_number("sensitivity", sensitivity, 0.1, 10)
    if name == "auto":
        return list(auto_criteria(sensitivity))
    if sensitivity != 1:
        raise ValueError(
            f"sensitivity belongs to method='auto'. For {name!r}, change the thresholds of the "
            f"criteria in gpubad.criteria.preset({name!r})."
        )
    fixed: dict[str, list[Criterion]] = {
        "prep": [Flat(), Deviation(), HFNoise(), Correlation(), Dropout(), SNR(), Ransac()],
        "relax": [Flat(), Deviation(), HFNoise(), Correlation(), Extreme(), Muscle(), Cap()],
        "tiered": [LowVariance(), Bridged(), VarianceOutlier(), Ransac(center_positions=True)],
        "basic": [PeakToPeak(), HighVariance(), RowCorrelation()],
    }
    return [NotFinite(), *fixed[name]]
