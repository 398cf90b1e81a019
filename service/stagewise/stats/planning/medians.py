"""Constant illness-death hazards from the figures that clinicians know."""

import numpy as np
import scipy
from scipy import special

from stagewise.errors import invalid


def rates_from_medians(median_pfs: float, median_os: float, death_share: float) -> tuple[float, float, float]:
    """The rates of progression, of death before progression, and of death after it."""
    leaving = float(np.log(2)) / median_pfs
    progression, direct = leaving * (1 - death_share), leaving * death_share
    if median_os <= median_pfs:
        raise invalid(
            "/median_os",
            "No such model exists: every death is a PFS event, so median OS must exceed median PFS.",
        )

    def surplus(later: float) -> float:
        """Survival at the median, less one half. `exprel` keeps it exact where the two exit rates are equal."""
        slower, gap = min(leaving, later), abs(leaving - later)
        progressed = progression * median_os * np.exp(-slower * median_os) * special.exprel(-gap * median_os)
        return float(np.exp(-leaving * median_os) + progressed - 0.5)

    if surplus(0.0) <= 0:
        latest = -np.log1p(-0.5 / death_share) / leaving if death_share > 0.5 else median_os
        raise invalid(
            "/median_os",
            f"No such model exists: with this share of deaths, half have died by {latest:.4g} even if nobody "
            "dies after progression. Lower median OS or the share.",
        )
    fast = leaving
    while surplus(fast) > 0 and fast < 1e18 * leaving:
        fast *= 10
    if surplus(fast) > 0:
        raise invalid("/median_os", "Median OS is too close to median PFS. Raise it.")
    return progression, direct, float(scipy.optimize.brentq(surplus, 0, fast, xtol=1e-300, maxiter=500))
