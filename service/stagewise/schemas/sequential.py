"""The sequential part of a design, and its boundaries."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from stagewise import stats
from stagewise.errors import invalid
from stagewise.schemas.common import Caution, Flag, Payload, Result, Rising, Share
from stagewise.settings import Limits
from stagewise.stats.sequential.combination import Method
from stagewise.stats.sequential.families import Family

# Looks closer than this need more nodes than the integration can afford.
_CLOSEST_LOOKS = 1e-4
_PARAMETERS = {
    "wang_tsiatis": "delta",
    "spending_kim_demets": "rho",
    "spending_hwang_shih_decani": "gamma",
    "spending_custom": "cumulative_alpha",
}


class Boundary(Payload):
    family: Family = "obrien_fleming"
    delta: float | None = Field(None, strict=True, ge=-0.5, le=1)
    """For `wang_tsiatis`: 0 is O'Brien-Fleming and 0.5 is Pocock."""
    rho: float | None = Field(None, strict=True, ge=0.01, le=20)
    """For `spending_kim_demets`: alpha * t^rho is spent by information rate t."""
    gamma: float | None = Field(None, strict=True, ge=-40, le=20)
    """For `spending_hwang_shih_decani`."""
    cumulative_alpha: list[Annotated[float, Field(strict=True, ge=0, le=0.5)]] | None = None
    """For `spending_custom`: the alpha spent by each stage, ending at alpha."""


class Futility(Payload):
    p_values: list[Share | None]
    """One for each interim look; null or 1 for no bound. Compared with the combined score's tail probability
    (inverse normal) or the stage's own p-value (Fisher)."""
    binding: Flag = False
    """Only a binding bound changes the critical values, and it must then be obeyed."""


class SequentialDesign(Payload):
    alpha: float = Field(0.05, strict=True, ge=1e-6, lt=0.5)
    """The overall type I error."""
    stages: int | None = Field(None, strict=True, ge=1)
    """The number of equally weighted stages; 2 unless `information_rates` is given."""
    information_rates: Annotated[list[Share], Field(min_length=1), Rising] | None = None
    """Cumulative, ending at 1. They fix the stages' weights for good."""
    combination: Method = "inverse_normal"
    boundary: Boundary = Boundary()
    futility: Futility | None = None


class Boundaries(Result):
    critical_values: list[float | None]
    """Reject when the combined z-score is at least this (inverse normal), or the product of the p-values at
    most this (Fisher). Null: never."""
    cumulative_alpha: list[float]
    local_levels: list[float]
    """The critical values as nominal levels of the combined test."""
    weights: list[float]
    warnings: list[Caution]


def to_sequential(design: SequentialDesign, limits: Limits) -> stats.Sequential:
    rates = _information_rates(design, limits)
    futility = design.futility.p_values if design.futility else []
    if design.futility and len(futility) != len(rates) - 1:
        raise invalid("/futility/p_values", f"Give {len(rates) - 1} value(s), one for each interim look.")
    sequential = stats.Sequential(
        combination=stats.Combination(design.combination, rates),
        alpha=design.alpha,
        boundary=_boundary(design.boundary, design.alpha, len(rates)),
        futility=tuple(p or 1.0 for p in futility),
        binding=bool(design.futility and design.futility.binding),
    )
    stats.boundaries(sequential)  # Refuses a design that has no bounds.
    return sequential


def _information_rates(design: SequentialDesign, limits: Limits) -> tuple[float, ...]:
    rates = design.information_rates
    stages = len(rates) if rates else design.stages or 2
    if stages > limits.max_stages:
        pointer = "/information_rates" if rates else "/stages"
        raise invalid(pointer, f"A design has at most {limits.max_stages} stages. Use fewer.")
    if not rates:
        return tuple((stage + 1) / stages for stage in range(stages))
    if design.stages not in (None, stages):
        raise invalid(
            "/stages", f"There are {stages} information rates. Leave out `stages`, or make it agree."
        )
    if rates[-1] != 1:
        raise invalid(f"/information_rates/{stages - 1}", "The last information rate must be 1.")
    if np.diff(rates, prepend=0).min() < _CLOSEST_LOOKS * 0.999:
        raise invalid(
            "/information_rates", f"Each rate must exceed the one before by {_CLOSEST_LOOKS} or more."
        )
    return tuple(rates)


def _boundary(boundary: Boundary, alpha: float, stages: int) -> stats.Boundary:
    needed = _PARAMETERS.get(boundary.family)
    for name in _PARAMETERS.values():
        given = getattr(boundary, name) is not None
        if given and name != needed:
            raise invalid(
                f"/boundary/{name}", f"The family '{boundary.family}' takes no `{name}`. Remove it."
            )
        if name == needed and not given:
            raise invalid(f"/boundary/{name}", f"The family '{boundary.family}' needs `{name}`. Add it.")
    spent = boundary.cumulative_alpha
    if spent is None:
        return stats.Boundary(boundary.family, getattr(boundary, needed) if needed else 0.0)
    if len(spent) != stages or abs(spent[-1] - alpha) > 1e-12 or any(a > b for a, b in pairwise(spent)):
        raise invalid(
            "/boundary/cumulative_alpha",
            f"Give {stages} value(s), one for each stage, that never fall and end at alpha ({alpha}).",
        )
    return stats.Boundary(boundary.family, cumulative_alpha=tuple(spent))


def compute_boundaries(design: SequentialDesign, limits: Limits) -> Boundaries:
    bounds = stats.boundaries(to_sequential(design, limits))
    warnings = []
    if design.combination == "fisher" and design.information_rates and design.boundary.family == "pocock":
        message = (
            "Fisher's product is unweighted: its equal local levels are the same at any information rates."
        )
        warnings.append(Caution(code="unweighted_product", message=message))
    return Boundaries(
        critical_values=bounds.critical_values,
        cumulative_alpha=bounds.cumulative_alpha.tolist(),
        local_levels=bounds.local_levels.tolist(),
        weights=bounds.combination.weights.tolist(),
        warnings=warnings,
    )
