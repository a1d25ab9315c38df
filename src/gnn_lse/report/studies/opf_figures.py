"""The figures of `opf --report`."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO
from textwrap import fill, shorten

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from gnn_lse.arrays import Array
from gnn_lse.grid.names import branch_name
from gnn_lse.report.drawing import GREY, PALETTE, STYLE
from gnn_lse.report.studies.dispatch import SHED_FROM, binding, length_text
from gnn_lse.studies.opf import OPFStudy
from gnn_lse.studies.period import DispatchTimeSeries

_RED, _BLUE, _GREEN, _, _ORANGE, _SKY, _ = PALETTE
_MOST_POINTS = 800
_BRANCHES_SHOWN = 15
_THOUSANDS = "{x:,.10g}"


@contextmanager
def _drawn(png: BytesIO, height: float, panels: int = 1) -> Iterator[list[Axes]]:
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # of a name that the font lacks
        figure = Figure(figsize=(9, height), layout="constrained")
        yield list(figure.subplots(panels, sharex=True, squeeze=False, height_ratios=[2, 1][:panels])[:, 0])
        if figure.axes[0].get_legend_handles_labels()[0]:
            figure.legend(loc="outside upper center", ncols=5)
        figure.savefig(png, dpi=140, format="png")


def generation(study: OPFStudy) -> tuple[str, bytes]:
    """Return the caption and the PNG of the generation, load and curtailment over time."""
    period = study.period
    png = BytesIO()
    points = _points_in_a_step(period)
    load, output, free, curtailed, shed = period.means(points).values()
    edges = period.edges(points)
    lost = [(curtailed, _ORANGE, "curtailed")] * bool(study.curtailable.any())
    lost += [(shed, _RED, "load shed")] * bool(study.findings.shed.high[0] > SHED_FROM)
    with _drawn(png, 3.4 + 1.5 * bool(lost), 1 + bool(lost)) as panels:
        layers = [(free, _GREEN, "units that can be curtailed")] * bool(study.curtailable.any())
        bottom = np.zeros(len(load))
        for values, colour, name in (
            (output - free, _SKY, "other units" if layers else "generation"),
            *layers,
        ):
            panels[0].stairs(bottom + values, edges, baseline=bottom, fill=True, color=colour, label=name)
            bottom = bottom + values
        panels[0].stairs(load, edges, baseline=None, color="black", linewidth=1, label="load")
        bottom = np.zeros(len(load))
        for values, colour, name in lost:
            panels[1].stairs(bottom + values, edges, baseline=bottom, fill=True, color=colour, label=name)
            bottom = bottom + values
        for axes in panels:
            axes.set(ylabel="MW", xlim=(0, edges[-1]))
            axes.yaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
        _label_times(panels[-1], period, points)
    return _over_time("Generation and curtailment", period, points, load), png.getvalue()


def security_cost(study: OPFStudy) -> tuple[str, bytes]:
    """Return the caption and the PNG of what security costs over time."""
    period = study.security_period
    assert period is not None
    png = BytesIO()
    points = _points_in_a_step(period)
    cost = period.means(points)["cost"]
    with _drawn(png, 2.8) as (axes,):
        edges = period.edges(points)
        axes.stairs(cost, edges, fill=True, color=_ORANGE)
        axes.set(ylabel="cost per hour", xlim=(0, edges[-1]))
        axes.yaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
        _label_times(axes, period, points)
    return _over_time("The cost of security", period, points, cost), png.getvalue()


def outage_loading(study: OPFStudy) -> tuple[str, bytes]:
    """Return the caption and the PNG of the worst loading after an outage, with and without security."""
    assert study.security_period is not None
    png = BytesIO()
    with _drawn(png, 3.2) as (axes,):
        curves = (0, _RED, "plain optimum"), (1, _BLUE, "secure dispatch")
        _draw_durations(axes, study.security_period, curves)
        axes.axhline(100, color=GREY, linewidth=0.8, zorder=1)
        axes.set(xlabel="hours at or above this loading", ylabel="percent of the rating")
    return "The worst loading of any branch after any outage. Each curve is sorted by itself.", png.getvalue()


def _points_in_a_step(period: DispatchTimeSeries) -> int:
    """Long periods are averaged over whole days, which would otherwise show as noise."""
    points = math.ceil(len(period) / _MOST_POINTS)
    day = max(round(24 / period.shortest), 1)
    whole_days = day // math.gcd(day, period.stride)
    return points if points == 1 else whole_days * math.ceil(points / whole_days)


def _label_times(axes: Axes, period: DispatchTimeSeries, points: int) -> None:
    edges = period.edges(points)
    ticks = _tick_steps(edges)
    axes.set_xticks(edges[ticks], [fill(period.label(step * points)[:36], 12) for step in ticks])


def _over_time(subject: str, period: DispatchTimeSeries, points: int, values: Array) -> str:
    caption = f"{subject} over time"
    if (rows := points * period.stride) > 1:
        each = length_text(rows * period.longest) if period.shortest == period.longest else f"{rows:,} rows"
        caption += f"; each step is the mean of {each}"
    return caption + "." + " A gap has no optimum." * bool(np.isnan(values).any())


def _draw_durations(axes: Axes, period: DispatchTimeSeries, curves: Sequence[tuple[int, str, str]]) -> None:
    """Each curve is a column of the period's sample, with its colour and its name."""
    sample = period.prices
    hours = sample[:, -1] * period.solved_hours / sample[:, -1].sum()
    for column, colour, name in curves:
        order = np.argsort(-sample[:, column])
        axes.plot(
            np.append(0, np.cumsum(hours[order])),
            np.append(sample[order, column], sample[order[-1], column]),
            drawstyle="steps-post",
            color=colour,
            label=name,
        )
    axes.set_xlim(0, hours.sum())
    axes.xaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))


def _tick_steps(edges: Array) -> list[int]:
    """The steps that begin at round numbers of hours, or next after them."""
    locator = MaxNLocator(6, steps=[1, 1.2, 2, 2.4, 3, 4, 4.8, 6, 7.2, 10], integer=True)
    hours = locator.tick_values(0, edges[-1]) if edges[-1] >= 3 else np.linspace(0, edges[-1], 5)
    steps = np.unique(np.searchsorted(edges, np.asarray(hours) - 1e-6))
    return steps[steps < len(edges) - 1].tolist()


def price_duration(study: OPFStudy) -> tuple[str, bytes]:
    """Return the caption and the PNG of the price duration curves."""
    png = BytesIO()
    with _drawn(png, 3.4) as (axes,):
        curves = (2, _RED, "dearest bus"), (0, _GREEN, "cheapest bus"), (1, _BLUE, "mean, weighted by load")
        _draw_durations(axes, study.period, curves)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(xlabel="hours at or above this price", ylabel="price per MWh")
    return (
        "Price duration. Each curve is sorted by itself; where they part, prices differ by place.",
        png.getvalue(),
    )


def congestion(study: OPFStudy) -> tuple[str, bytes]:
    """Return the caption and the PNG of the hours for which each branch binds."""
    rows = binding(study)[:_BRANCHES_SHOWN]
    png = BytesIO()
    names = [shorten(branch_name(study.grid, row), 48, placeholder="...") for row in rows]
    with _drawn(png, 0.8 + 0.24 * len(rows)) as (axes,):
        axes.barh(names, study.findings.binding_hours[rows], color=_RED)
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        axes.set_xlabel("hours at its rating")
        axes.xaxis.set_major_formatter(StrMethodFormatter(_THOUSANDS))
    return "The branches that bind most.", png.getvalue()
