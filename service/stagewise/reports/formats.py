"""Figures, plans and designs as short text."""

from collections.abc import Sequence
from datetime import UTC, date, datetime

from stagewise.reports.vocabulary import SCALES
from stagewise.schemas.description import EndpointOnArm, OnArm
from stagewise.schemas.design import Design, TransitionWeight
from stagewise.schemas.plan import Look, Plan

ABSENT = "\N{EN DASH}"
_FAMILIES = {
    "obrien_fleming": "O'Brien-Fleming",
    "pocock": "Pocock",
    "wang_tsiatis": "Wang-Tsiatis",
    "haybittle_peto": "Haybittle-Peto",
    "kim_demets": "Kim-DeMets",
    "hwang_shih_decani": "Hwang-Shih-DeCani",
    "custom": "custom",
}


def number(value: float | None, digits: int = 3) -> str:
    """To `digits` significant digits, but with all of the whole part."""
    if value is None:
        return ABSENT
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:#.{digits}g}"


def p_value(value: float | None) -> str:
    return "< 0.000001" if value is not None and value < 1e-6 else _plain(value)


def _plain(value: float | None) -> str:
    return f"{value:.6f}" if value is not None and value < 1e-4 else number(value)


def z_score(value: float | None) -> str:
    return ABSENT if value is None else f"{value:.2f}"


def percent(share: float) -> str:
    return f"{share:.1%}"


def level(share: float) -> str:
    return f"{share * 100:.6g}%"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def interval(ends: tuple[float, float] | None) -> str:
    return ABSENT if ends is None else f"{number(ends[0])} to {number(ends[1])}"


def ratio(arm: OnArm) -> str:
    return ABSENT if arm.interval is None else f"{number(arm.hazard_ratio)} ({interval(arm.interval)})"


def expected(count: float, added: float) -> str:
    return f"{count:,.0f} ({added:+,.0f})" if round(added) else f"{count:,.0f}"


def median(arm: EndpointOnArm) -> str:
    middle, low, high = (
        "not reached" if x is None else number(x) for x in (arm.median, *arm.median_interval)
    )
    return middle if arm.median_interval[0] is None else f"{middle} ({low} to {high})"


def moment(value: date | float | None, unit: str) -> str:
    if value is None:
        return "none (all the data)"
    return value.isoformat() if isinstance(value, date) else f"{value:.10g} {unit}"


def timestamp(value: datetime) -> str:
    return f"{value.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def plan(value: Plan | None, unit: str) -> str:
    if value is None:
        return "No plan"
    accrual = value.accrual
    rates = accrual.rate if isinstance(accrual.rate, list) else [accrual.rate or 0]
    by_rate = f"{', then '.join(f'{rate:.4g}' for rate in rates)} patients a {unit[:-1]}"
    size = f"{accrual.patients} patients" if accrual.patients else by_rate
    if accrual.breaks:
        size += f" (changing at {', '.join(f'{time:g}' for time in accrual.breaks)})"
    return f"{size} over {accrual.duration:.4g} {unit}. Looks: {'; '.join(_look(look, unit) for look in value.looks)}."


def _look(look: Look, unit: str) -> str:
    if look.events:
        return " and ".join(f"{count} {name} events" for name, count in look.events.items())
    if look.after_accrual is not None:
        return f"{look.after_accrual:.4g} {unit} after accrual"
    return moment(look.date or look.time, unit)


def bounds(design: Design) -> str:
    boundary = design.boundary
    name = _FAMILIES[boundary.family.removeprefix("spending_")]
    spends = " spending" if boundary.family.startswith("spending_") else ""
    given = "".join(f", {key} {value}" for key, value in boundary if key != "family" and value is not None)
    return f"{name}{spends}{given}; {SCALES[design.combination].name}"


def weight(value: TransitionWeight) -> str:
    shape = f"Fleming-Harrington ({value.rho or 0:g}, {value.gamma or 0:g})"
    if value.values:
        steps = zip([0.0, *(value.breaks or [])], value.values, strict=True)
        shape = ", ".join(f"{level:g} from time {time:g}" for time, level in steps)
    return f"{value.source} → {value.to}: {shape}"
