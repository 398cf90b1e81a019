"""Checking what a library user gives to `simulate`. The kernels do not check their indices, so sizes must agree."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral, Real
from typing import NoReturn, get_args

from stagewise.errors import invalid
from stagewise.stats.planning.hazards import Assumptions, Hazard
from stagewise.stats.planning.recalculation import Rule
from stagewise.stats.planning.schedule import Accrual, AfterAccrual, AtEvents, AtTime, Look, Plan
from stagewise.stats.score import LogRank
from stagewise.stats.stages import Design
from stagewise.terms import Extend

_LARGEST = 1e9


def check_assumptions(name: str, assumptions: Assumptions, test: LogRank) -> None:
    check_kind(name, assumptions, Assumptions)
    transitions = ", ".join(map(test.model.transition_label, range(len(test.model.transitions))))
    _check_count(
        f"{name}.hazards", assumptions.hazards, len(test.model.transitions), f"one for each of {transitions}"
    )
    for i, hazard in enumerate(assumptions.hazards):
        _check_hazard(f"{name}.hazards[{i}]", hazard, len(test.arms))
    _check_count(f"{name}.allocation", assumptions.allocation, len(test.arms), "a share for each arm")
    for i, share in enumerate(assumptions.allocation):
        _check_number(f"{name}.allocation[{i}]", share, 1e-3, 1e6)
    _check_number(f"{name}.dropout_rate", assumptions.dropout_rate)


def _check_hazard(name: str, hazard: Hazard, arms: int) -> None:
    check_kind(name, hazard, Hazard)
    _check_number(f"{name}.shape", hazard.shape, 0.1, 10)
    _check_breaks(f"{name}.breaks", hazard.breaks)
    _check_by_piece(f"{name}.rates", hazard.rates, hazard.breaks)
    _check_count(f"{name}.ratios", hazard.ratios, arms - 1, "a tuple for each arm but the control")
    for i, ratios in enumerate(hazard.ratios):
        _check_by_piece(f"{name}.ratios[{i}]", ratios, hazard.breaks)


def check_plan(plan: Plan, design: Design, max_patients: int) -> None:
    check_kind("plan", plan, Plan)
    accrual = plan.accrual
    check_kind("plan.accrual", accrual, Accrual)
    _check_number("plan.accrual.duration", accrual.duration, 1 / _LARGEST)
    _check_breaks("plan.accrual.breaks", accrual.breaks)
    _check_by_piece("plan.accrual.rates", accrual.rates, accrual.breaks)
    if accrual.patients > max_patients + 0.5:
        _refuse("plan.accrual", f"has over {max_patients} patients. Lower its rates or its duration.")
    _check_count("plan.looks", plan.looks, design.sequential.stages, "a look for each stage of the design")
    for i, look in enumerate(plan.looks):
        _check_look(f"plan.looks[{i}]", look, design.test.model.endpoints)


def _check_look(name: str, look: Look, endpoints: Sequence[str]) -> None:
    check_kind(name, look, AtTime, AfterAccrual, AtEvents)
    if isinstance(look, AtTime):
        _check_number(f"{name}.time", look.time)
    elif isinstance(look, AfterAccrual):
        _check_number(f"{name}.follow_up", look.follow_up)
    elif not (_is_listed(look.counts) and len(look.counts) and all(map(_is_pair, look.counts))):
        _refuse(
            f"{name}.counts", f"is {look.counts!r}. Give pairs of endpoint and count, such as ((0, 200),)."
        )
    else:
        for i, (endpoint, count) in enumerate(look.counts):
            if not _is_whole(endpoint) or not 0 <= endpoint < len(endpoints):
                known = ", ".join(f"{e} for {label}" for e, label in enumerate(endpoints))
                _refuse(f"{name}.counts[{i}][0]", f"is {endpoint!r}. Give an endpoint's number: {known}.")
            check_whole(f"{name}.counts[{i}][1]", count, least=1)
        if len({endpoint for endpoint, _ in look.counts}) < len(look.counts):
            _refuse(f"{name}.counts", "has an endpoint twice. Give it one count.")


def check_rule(rule: Rule) -> None:
    check_kind("rule", rule, Rule)
    _check_number("rule.target_power", rule.target_power, 1 / _LARGEST, 1 - 1 / _LARGEST)
    _check_number("rule.worthwhile_power", rule.worthwhile_power, 0, rule.target_power)
    _check_number("rule.min_extension", rule.min_extension)
    _check_number("rule.max_extension", rule.max_extension, rule.min_extension)
    if rule.step is not None:
        _check_number("rule.step", rule.step, 1 / _LARGEST)
    if rule.extend not in get_args(Extend):
        _refuse("rule.extend", f"is {rule.extend!r}. Use one of: {', '.join(get_args(Extend))}.")


def check_kind(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        wanted = " or ".join(f"{kind.__module__}.{kind.__name__}" for kind in kinds).replace("builtins.", "")
        _refuse(name, f"is of type {type(value).__name__}. Give a {wanted}.")


def check_whole(name: str, value: int, least: int) -> None:
    if not _is_whole(value) or value < least:
        _refuse(name, f"is {value!r}. Give an integer of at least {least}.")


def _check_number(name: str, value: object, least: float = 0, most: float = _LARGEST) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        _refuse(name, f"is {value!r}. Give a number from {least:g} to {most:.10g}.")


def _check_count(name: str, values: Sequence[object], count: int, each: str) -> None:
    if not _is_listed(values) or len(values) != count:
        found = f"has {len(values)} item(s)" if _is_listed(values) else f"is {values!r}"
        _refuse(name, f"{found}. Give a tuple of {count}: {each}.")


def _check_by_piece(name: str, values: Sequence[float], breaks: Sequence[float]) -> None:
    _check_count(name, values, len(breaks) + 1, "one more than there are breaks")
    for i, value in enumerate(values):
        _check_number(f"{name}[{i}]", value)


def _check_breaks(name: str, breaks: Sequence[float]) -> None:
    if not _is_listed(breaks):
        _refuse(name, f"is {breaks!r}. Give a tuple of times, such as (6,).")
    for i, time in enumerate(breaks):
        _check_number(f"{name}[{i}]", time, 1 / _LARGEST)
    if any(later <= earlier for earlier, later in pairwise(breaks)):
        _refuse(name, f"is {breaks!r}. Give the times in rising order.")


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_listed(value: object) -> bool:
    return isinstance(value, tuple | list)


def _is_pair(value: Sequence[object]) -> bool:
    return _is_listed(value) and len(value) == 2


def _refuse(name: str, fault: str) -> NoReturn:
    pointer = "/" + name.replace(".", "/").replace("[", "/").replace("]", "")
    raise invalid(pointer, f"`{name}` {fault}")
