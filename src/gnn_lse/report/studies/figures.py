"""The figures of `--plot`."""

import math
import warnings
from pathlib import Path
from textwrap import fill, shorten
from typing import BinaryIO

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gnn_lse.grid.grid import Grid
from gnn_lse.grid.limits import is_overloaded, max_loading, outside_band
from gnn_lse.grid.names import branch_name
from gnn_lse.io.own_files import FIGURE_SOURCE
from gnn_lse.report.drawing import PALETTE, STYLE
from gnn_lse.studies.digest import SummaryDigest
from gnn_lse.studies.envelope import Envelope

_RED, _BLUE = PALETTE[:2]
_BRANCHES_SHOWN = 25
_DATES_SHOWN = 6
_RATING_FROM = 30  # percent; under it the line would squeeze the bars
_LIMITS_WITHIN = 0.1  # p.u.; limits further from every voltage would flatten the profile


def save_figures(grid: Grid, envelope: Envelope, *paths: Path | BinaryIO) -> None:
    """The voltage profile and the most loaded branches, as PNG."""
    over = {0: ", nothing solved", 1: ""}.get(envelope.solved, f" over {envelope.solved:,} solved cases")
    drawings = ("voltage profile", _draw_voltages), ("most loaded branches", _draw_loading)
    with rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # of a name that the font lacks
        for path, (title, draw) in zip(paths, drawings, strict=True):
            figure = Figure(figsize=(9, 5), layout="constrained")
            axes = figure.add_subplot(title=f"{grid.name}: {title}{over}")
            if envelope.solved:
                draw(axes, grid, envelope)
            if axes.get_legend_handles_labels()[0]:
                figure.legend(loc="outside lower center", ncols=4)
            figure.savefig(path, dpi=140, format="png", metadata={"Source": FIGURE_SOURCE})


@rc_context(STYLE)
def save_series(digest: SummaryDigest, along: str, path: BinaryIO) -> None:
    """The extremes of each row of the summary."""
    low, high, loading = digest.series
    rated = bool(np.isfinite(loading).any())
    x = 1 + digest.stride * np.arange(len(low))
    figure = Figure(figsize=(9, 2.6 + 2 * rated), layout="constrained")
    panels = figure.subplots(1 + rated, sharex=True, squeeze=False)[:, 0]
    marker = "o-" if len(x) <= 200 else "-"
    panels[0].plot(x, high, marker, color=PALETTE[2], label="highest")
    panels[0].plot(x, low, marker, color=_BLUE, label="lowest")
    panels[0].set_ylabel("voltage (p.u.)")
    figure.legend(loc="outside upper right", ncols=2)
    if rated:
        panels[1].plot(x, loading, marker, color=_BLUE)
        panels[1].plot(x, np.where(is_overloaded(loading), loading, np.nan), "o", color=_RED)
        panels[1].set_ylabel("highest loading (%)")
        if np.nanmax(loading) > _RATING_FROM:
            panels[1].axhline(100, color=_RED, linestyle="--", linewidth=1)
    if digest.dates:
        points = range(0, len(x), math.ceil(len(x) / _DATES_SHOWN))
        panels[-1].set_xticks(x[points], [fill(digest.dates[point][0][:36], 12) for point in points])
    else:
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
        panels[-1].xaxis.set_major_formatter("{x:,.0f}")
    panels[-1].set_xlabel(along + (f"; the worst of each {digest.stride:,}" if digest.stride > 1 else ""))
    figure.savefig(path, dpi=140, format="png")


def _draw_voltages(axes: Axes, grid: Grid, envelope: Envelope) -> None:
    vm = envelope.vm
    count = len(grid.bus_ids)
    edges = np.arange(count + 1) - 0.5
    if envelope.solved > 1:
        low, high = np.repeat(vm.low, 2), np.repeat(vm.high, 2)
        axes.fill_between(
            np.repeat(edges, 2)[1:-1], low, high, color=_BLUE, alpha=0.25, lw=0, label="lowest to highest"
        )
    size = 4 if count <= 300 else 1.5
    axes.plot(vm.mean, "o", color=_BLUE, markersize=size, label="mean" if envelope.solved > 1 else "voltage")
    worst = np.concatenate([vm.low, vm.high])
    outside = np.flatnonzero(np.concatenate([outside_band(grid, vm.low), outside_band(grid, vm.high)]))
    if len(outside):
        marks = outside % count, worst[outside]
        axes.plot(*marks, "D", color=_RED, mec="white", mew=0.5, ms=6, zorder=3, label="outside its limits")
    label: str | None = "limits"
    for limit in (grid.vmin, grid.vmax):
        near = (limit > np.nanmin(vm.low) - _LIMITS_WITHIN) & (limit < np.nanmax(vm.high) + _LIMITS_WITHIN)
        if near.any():
            steps = np.repeat(np.where(near, limit, np.nan), 2)
            axes.plot(np.repeat(edges, 2)[1:-1], steps, "--", color=_RED, linewidth=1, label=label)
            label = None
    axes.xaxis.set_major_locator(MaxNLocator(16, integer=True))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda x, _: str(grid.bus_ids[int(x)]) if 0 <= x < count else "")
    )
    axes.set(xlabel="bus, in file order", ylabel="voltage (p.u.)", xlim=(edges[0], edges[-1]))


def _draw_loading(axes: Axes, grid: Grid, envelope: Envelope) -> None:
    flow = envelope.flow
    rows = envelope.most_loaded(_BRANCHES_SHOWN)
    names = [branch_name(grid, row) for row in rows]
    names = [shorten(name, 48, placeholder="...") for name in names]
    limit = max_loading(grid)[rows]
    several = envelope.solved > 1
    over = is_overloaded(flow.high[rows], limit) & envelope.rated
    if several:
        axes.barh(names, flow.high[rows], color=_BLUE, alpha=0.3, label="highest")
    axes.barh(
        names, flow.mean[rows], color=_BLUE, height=0.4 if several else 0.8, label="mean" if several else None
    )
    if over.any():
        axes.barh(
            np.flatnonzero(over),
            (flow.high[rows] - limit)[over],
            left=limit[over],
            color=_RED,
            label="overload",
        )
    if envelope.rated and flow.high[rows].max(initial=0) > _RATING_FROM:
        axes.axvline(100, color=_RED, linestyle="--", linewidth=1, label="rating")
    axes.invert_yaxis()
    axes.margins(y=0.01)
    axes.grid(False, axis="y")
    axes.set_xlabel("loading (% of rating)" if envelope.rated else "flow (MVA); the case has no ratings")
