"""Figures that compare groups: accuracy against time, and time against grid size."""

from itertools import cycle
from typing import Any

from matplotlib import rc_context
from matplotlib.lines import Line2D

from gnn_lse.evaluation.stored import DISPATCH, OPF, POWER_FLOW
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
from gnn_lse.report.runs.groups import Group
from gnn_lse.report.runs.tables import blocks, suites_of

_MARKERS = "osD^v<>PXph*d8H"
_LEAST_GAP = 1e-4  # percent
# For each task that has IPOPT beside it: the metric, its name in the file's, its axis, and the caption.
_BESIDE_TIME = {
    DISPATCH: ("gap_percent", "gap", "mean cost above IPOPT's (%)", "Cost against time after repair"),
    OPF: ("iterations", "iterations", "iterations", "Iterations against time to the checked optimum"),
}
_SCALED = {"model+lse": "-", "model+chord": "-", "model+nr": "-", "base+chord": "--"}


def against_time(name: str, groups: list[Group]) -> Picture:
    """The groups are of one case and task, and have a suite."""
    return (_accuracy_against_time if groups[0].task == POWER_FLOW else _against_ipopt)(name, groups)


@rc_context(STYLE)
def _against_ipopt(name: str, groups: list[Group]) -> Picture:
    metric, short_name, axis_label, caption = _BESIDE_TIME[groups[0].task]
    suites = suites_of(groups)
    colours = dict(zip((group.label for group in groups), cycle(PALETTE)))
    figure, row = panels(
        f"{groups[0].case}, {groups[0].task}", 1, len(suites), 3.8, sharex=True, sharey=True, squeeze=False
    )
    handles = {}
    for axes, suite in zip(row[0], suites, strict=True):
        for block in blocks(groups, suite):
            for method in block.methods:
                time, value = (
                    block.group.spread(suite, method, key).mean for key in ("us_per_scenario", metric)
                )
                if time is None or value is None or method == "model":  # raw answers may break limits
                    continue
                if method == "ipopt":
                    handles["IPOPT's time"] = axes.axvline(time, color="black", linestyle=":")
                    continue
                label = block.label if method.startswith("model") else f"{method}: no learning"
                shade = colours.get(label, GREY)
                style: Any = {"color": shade, "mfc": shade if label in colours else "none", "ms": 7}
                (handles[label],) = axes.plot(
                    time, max(value, _LEAST_GAP), "s" if method == "opf" else "o", **style
                )
        axes.set(title=suite, xlabel="time per scenario, batched (us)")
    for which in "xy":
        logarithmic(row[0, 0], which)
    row[0, 0].set_ylabel(axis_label)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=4)
    return picture(f"{name}-{short_name}-time", f"{caption}, means over seeds; lower left is better.", figure)


@rc_context(STYLE)
def _accuracy_against_time(name: str, groups: list[Group]) -> Picture:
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
def time_against_size(groups: list[Group]) -> Picture | None:
    """One line for each refinement. Each grid's point is from one group: the paper's model if present."""
    chosen: dict[str, Group] = {}
    for group in sorted(groups, key=lambda group: group.metrics["model"] != "gnn_pinn"):
        if (
            group.task == POWER_FLOW
            and "test" in group.metrics["suites"]
            and group.metrics["grid"].get("pq_buses")
        ):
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
