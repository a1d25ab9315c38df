"""The figures of `--plot`."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from gnn_lse.grid.grid import Grid
from gnn_lse.report.drawing import PALETTE, STYLE
from gnn_lse.studies.envelope import Envelope
from gnn_lse.studies.violations import branch_name

_RED, _BLUE = PALETTE[:2]
_BRANCHES_SHOWN = 25
_RATING_FROM = 30  # percent; under it the line would squeeze the bars
_LIMITS_WITHIN = 0.1  # p.u.; limits further from every voltage would flatten the profile


def save_figures(grid: Grid, envelope: Envelope, voltage_path: Path, loading_path: Path) -> None:
    over = {0: ", nothing solved", 1: ""}.get(envelope.solved, f" over {envelope.solved:,} solved cases")
    with rc_context(STYLE):
        for path, title, draw in (
            (voltage_path, "voltage profile", _draw_voltages),
            (loading_path, "most loaded branches", _draw_loading),
        ):
            figure = Figure(figsize=(9, 5), layout="constrained")
            axes = figure.add_subplot(title=f"{grid.name}: {title}{over}")
            if envelope.solved:
                draw(axes, grid, envelope)
            if axes.get_legend_handles_labels()[0]:
                figure.legend(loc="outside lower center", ncols=4)
            figure.savefig(path, dpi=140)


def _draw_voltages(axes: Axes, grid: Grid, envelope: Envelope) -> None:
    vm, count = envelope.vm, len(grid.bus_ids)
    edges = np.arange(count + 1) - 0.5
    if envelope.solved > 1:
        low, high = np.repeat(vm.low, 2), np.repeat(vm.high, 2)
        axes.fill_between(
            np.repeat(edges, 2)[1:-1], low, high, color=_BLUE, alpha=0.25, lw=0, label="lowest to highest"
        )
    size = 4 if count <= 300 else 1.5
    axes.plot(vm.mean, "o", color=_BLUE, markersize=size, label="mean" if envelope.solved > 1 else "voltage")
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
    flow, rows = envelope.flow, envelope.most_loaded(_BRANCHES_SHOWN)
    names = [branch_name(grid, row) for row in rows]
    several = envelope.solved > 1
    if several:
        axes.barh(names, flow.high[rows], color=_BLUE, alpha=0.3, label="highest")
    axes.barh(
        names, flow.mean[rows], color=_BLUE, height=0.4 if several else 0.8, label="mean" if several else None
    )
    if envelope.rated and flow.high[rows].max(initial=0) > _RATING_FROM:
        axes.axvline(100, color=_RED, linestyle="--", linewidth=1, label="rating")
    axes.invert_yaxis()
    axes.margins(y=0.01)
    axes.grid(False, axis="y")
    axes.set_xlabel("loading (% of rating)" if envelope.rated else "flow (MVA); the case has no ratings")
