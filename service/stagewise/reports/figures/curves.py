"""Curves against the time since entry, and conditional power against the extension."""

import numpy as np
from matplotlib import colormaps, colors
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from stagewise.reports.extension import Extension
from stagewise.reports.figures.canvas import FAINT, MUTED, arm_line, as_svg, shortened, single_axes
from stagewise.schemas.description import Description, EndpointDescription, Occupation, TransitionDescription


def _since_entry(description: Description) -> str:
    return f"{description.time_unit.capitalize()} since entry"


@as_svg
def survival_figure(description: Description, endpoint: EndpointDescription) -> Figure:
    """With the numbers at risk below."""
    rows, marks = len(endpoint.arms), description.at_risk_times
    figure = Figure((3.7, 2.6 + 0.16 * rows))
    axes, table = figure.subplots(2, 1, height_ratios=[2.0, 0.16 * rows])
    for i, arm in enumerate(endpoint.arms):
        line = arm_line(i)
        axes.step(arm.kaplan_meier.times, arm.kaplan_meier.values, where="post", lw=1.3, **line)
        for time, count in zip(marks, arm.at_risk, strict=True):
            table.text(time, i, str(count), ha="center", va="center", size=7, color=line["color"])
    axes.set(ylim=(0, 1.02), xticks=marks, xlabel=_since_entry(description), ylabel="Without the event")
    longest = (
        max(marks[-1], *(arm.kaplan_meier.times[-1] for e in description.endpoints for arm in e.arms)) or 1
    )
    axes.set_xlim(-0.04 * longest, 1.04 * longest)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y", color=FAINT)
    table.set(xlim=axes.get_xlim(), ylim=(rows - 0.5, -0.5), xticks=[])
    table.set_yticks(range(rows), shortened([*description.patients], 12), size=7, va="center")
    table.set_title("At risk", loc="left", size=7, color=MUTED, pad=2)
    table.tick_params(length=0, pad=6)
    table.spines[:].set_visible(False)
    return figure


@as_svg
def hazard_figure(description: Description, transition: TransitionDescription) -> Figure:
    figure, axes = single_axes(2.5, 2.1)
    for i, arm in enumerate(transition.arms):
        axes.step(arm.nelson_aalen.times, arm.nelson_aalen.values, where="post", lw=1.2, **arm_line(i))
    axes.set(ylim=(0, None), xlabel=_since_entry(description), ylabel="Cumulative hazard")
    axes.grid(axis="y", color=FAINT)
    return figure


def state_colours(states: int) -> list[str]:
    """From light to dark, so that they survive a grey print."""
    return [colors.to_hex(colormaps["YlGnBu"](share)) for share in np.linspace(0.2, 0.9, states)]


@as_svg
def occupation_figure(description: Description, occupation: Occupation) -> Figure:
    figure, axes = single_axes(3.7, 2.1)
    curves = list(occupation.states.values())
    shares = [curve.values for curve in curves]
    axes.stackplot(curves[0].times, shares, colors=state_colours(len(curves)), step="post", lw=0)
    longest = max(curve.times[-1] for arm in description.occupation for curve in arm.states.values())
    axes.set(
        xlim=(0, longest or 1), ylim=(0, 1), xlabel=_since_entry(description), ylabel="Share of patients"
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


@as_svg
def extension_figure(extension: Extension, unit: str) -> Figure:
    figure, axes = single_axes(3.7, 2.6)
    for i, found in enumerate(extension.curves):
        points = np.array([(point.extension, point.conditional_power) for point in found.extended.curve])
        axes.plot(*points.T, lw=1.5, marker="o" if len(points) == 1 else "", **arm_line(i))
        if extension.by_rule:
            axes.plot(found.extended.extension, found.extended.conditional_power, "o", **arm_line(i))
    rule = extension.curves[0].extended.rule
    if extension.by_rule:
        for name, level in ("target", rule.target_power), ("worthwhile", rule.worthwhile_power):
            axes.axhline(level, color=MUTED, lw=0.6, linestyle=":")
            axes.text(
                1.01, level, name, va="center", size=7, color=MUTED, transform=axes.get_yaxis_transform()
            )
    what = "of accrual after this look" if rule.extend == "accrual" else "until the final look"
    axes.set(ylim=(0, 1.02), xlabel=f"{unit.capitalize()} {what}", ylabel="Conditional power")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
