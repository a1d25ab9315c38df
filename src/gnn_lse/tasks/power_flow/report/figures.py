"""Figures that compare groups of power-flow runs: accuracy against time, and both against grid size."""

from itertools import cycle
from typing import Any

from matplotlib import rc_context
from matplotlib.lines import Line2D

from gnn_lse.report.drawing import (
    GREY,
    PALETTE,
    STYLE,
    Picture,
    clipped,
    colour,
    logarithmic,
    mark_tolerance,
    panels,
    picture,
)
from gnn_lse.report.runs.groups import RunGroup
from gnn_lse.report.runs.tables import blocks, suites_of

_MARKERS = "osD^v<>PXph*d8H"
_BY_SIZE = {"power_balance": "power balance (p.u.)", "va_mae_deg": "angle MAE (deg)"}
_BASELINES = {
    "untrained": ("s", "the same network, untrained"),
    "fdpf_steps": ("^", "fast decoupled, as many solves"),
    "dc": ("D", "DC power flow"),
}
_SCALED = {"model+lse": "-", "model+chord": "-", "model+nr": "-", "base+chord": "--"}


@rc_context(STYLE)
def accuracy_against_time(name: str, groups: list[RunGroup]) -> Picture:
    """Draw each method's errors against its time, on the first suite of `groups`, which share a case."""
    suite = suites_of(groups)[0]
    shown = blocks(groups, suite)
    methods = dict.fromkeys(method for block in shown for method in block.methods)
    markers = dict(zip(methods, cycle(_MARKERS)))
    colours = dict(zip((group.label for group in groups), cycle(PALETTE)))

    figure, row = panels(f"{groups[0].case}, {suite} suite", 1, 2, 4.6 + 0.12 * len(groups), sharex=True)
    for block in shown:
        for method in block.methods:
            time, angle, dp, dq = (
                block.group.spread(suite, method, key).mean
                for key in ("us_per_scenario", "va_mae_deg", "max_dp", "max_dq")
            )
            if time is None or angle is None or dp is None or dq is None:
                continue
            learned = method.startswith("model")
            shade = colours[block.label] if learned else GREY
            for axes, error in zip(row, (max(dp, dq), angle), strict=True):
                axes.plot(
                    time, clipped(error), markers[method], color=shade, mfc=shade if learned else "none", ms=6
                )
    mark_tolerance(row[0], "y")
    for axes, label in zip(row, ("largest mismatch (p.u.)", "angle MAE (deg)"), strict=True):
        axes.set(xlabel="time per scenario, batched (us)", ylabel=label)
        logarithmic(axes, "x")
        logarithmic(axes, "y")
    handles = [Line2D([], [], color=shade, linewidth=5, label=label) for label, shade in colours.items()]
    for method, marker in markers.items():
        fill = "black" if method.startswith("model") else "none"
        handles.append(Line2D([], [], color="black", ls="", marker=marker, mfc=fill, ms=6, label=method))
    columns = 6 if max(map(len, colours)) < 16 else 2
    figure.legend(handles=handles, loc="outside lower center", ncols=columns)
    caption = "Accuracy against time, means over seeds; lower left is better. Hollow markers use no learning."
    return picture(f"{name}-accuracy-time", caption, figure)


@rc_context(STYLE)
def time_against_size(groups: list[RunGroup]) -> Picture | None:
    """One line for each refinement. Each grid's point is from one group: the paper's model if present."""
    chosen: dict[str, RunGroup] = {}
    for group in sorted(groups, key=lambda group: group.metrics["model"] != "gnn_pinn"):
        if "test" in group.metrics["suites"] and group.metrics["grid"].get("pq_buses"):
            chosen.setdefault(group.case, group)
    ordered = sorted(chosen.values(), key=lambda group: group.metrics["grid"]["pq_buses"])
    if len(ordered) < 2:
        return None

    figure, row = panels("Refinement time against grid size, test suite", 1, 2, 4, sharex=True)
    for method, dashes in _SCALED.items():
        points = []
        for group in ordered:
            time, iterations = (
                group.spread("test", method, key).mean for key in ("us_refining", "iterations")
            )
            if time and iterations:
                points.append((group.metrics["grid"]["pq_buses"], time, time / iterations))
        if points:
            sizes, *times = zip(*points, strict=True)
            for axes, values in zip(row, times, strict=True):
                axes.plot(sizes, values, f"o{dashes}", color=colour(method), label=method)
    if not row[0].lines:
        return None
    sizes = tuple(group.metrics["grid"]["pq_buses"] for group in ordered)
    for axes, label in zip(
        row, ("time per scenario (us)", "time per scenario and iteration (us)"), strict=True
    ):
        axes.set(xlabel="PQ buses", ylabel=label)
        logarithmic(axes, "y")
        for size, group in zip(sizes, ordered, strict=True):
            top = axes.get_xaxis_transform()
            axes.text(size, 1.02, group.case, transform=top, rotation=90, ha="center", size=8, color=GREY)
    logarithmic(row[0], "x")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    grids = "; ".join(
        f"{size}: {group.case}, {group.label}" for size, group in zip(sizes, ordered, strict=True)
    )
    caption = f"Batched time of the refinement alone, without its start. PQ buses and runs: {grids}."
    return picture("refinement-time", caption, figure)


@rc_context(STYLE)
def error_against_size(groups: list[RunGroup]) -> Picture | None:
    """Draw the raw prediction's errors on each grid, for the `groups` that were scored on several grids."""
    groups = [group for group in groups if _plain_suites(group)]
    if not groups:
        return None
    figure, row = panels("Error against grid size", 1, 2, 4.4 + 0.12 * len(groups), sharex=True)
    handles = []
    for group, shade in zip(groups, cycle(PALETTE)):
        _plot_by_size(row, group, "model", "o", shade)
        handles.append(Line2D([], [], color=shade, ls="", marker="o", ms=6, label=group.label))
    widest = max(groups, key=lambda group: len(_plain_suites(group)))
    for method, (marker, label) in _BASELINES.items():
        if _plot_by_size(row, widest, method, marker, GREY):
            handles.append(Line2D([], [], color=GREY, ls="", marker=marker, ms=6, label=label))
    for fill, label in (("black", "filled: unseen grid"), ("none", "hollow: seen in training")):
        handles.append(Line2D([], [], color="black", mfc=fill, ls="", marker="o", ms=6, label=label))

    for axes, label in zip(row, _BY_SIZE.values(), strict=True):
        axes.set(xlabel="buses", ylabel=label)
        logarithmic(axes, "y")
    logarithmic(row[0], "x")
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    caption = (
        "The raw prediction on each grid, with no refinement; means over scenarios and seeds. Grey methods "
        "use no learning. The exact solver, which is not drawn, reaches a mismatch of 1e-8 p.u. in less time."
    )
    return picture("error-against-size", caption, figure)


def _plain_suites(group: RunGroup) -> dict[str, Any]:
    """The first suite of each grid, with that grid's description."""
    first: dict[str, str] = {}
    grids = group.metrics.get("suite_grids", {})
    for suite in group.metrics["suites"]:
        if suite in grids:
            first.setdefault(grids[suite]["name"], suite)
    return {suite: grids[suite] for suite in first.values()}


def _plot_by_size(row: Any, group: RunGroup, method: str, marker: str, shade: str) -> bool:
    """Plot one method's errors on each grid, and tell whether it has any."""
    plotted = False
    for suite, grid in _plain_suites(group).items():
        for axes, metric in zip(row, _BY_SIZE, strict=True):
            error = group.spread(suite, method, metric).mean
            if error is not None:
                fill = "none" if grid["seen"] else shade
                axes.plot(grid["buses"], clipped(error), marker, color=shade, mfc=fill, ms=6)
                plotted = True
    return plotted
