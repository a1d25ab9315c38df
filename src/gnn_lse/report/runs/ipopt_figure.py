"""The figure of the tasks that have IPOPT as their peer: one metric against time."""

from itertools import cycle
from typing import Any

from matplotlib import rc_context

from gnn_lse.report.drawing import GREY, PALETTE, STYLE, Picture, logarithmic, panels, picture
from gnn_lse.report.runs.groups import RunGroup
from gnn_lse.report.runs.tables import blocks, suites_of

_LEAST_VALUE = 1e-4  # the axis is logarithmic, and an optimum's gap is zero


@rc_context(STYLE)
def against_ipopt(
    name: str, groups: list[RunGroup], *, metric: str, short_name: str, axis_label: str, caption: str
) -> Picture:
    """Draw a panel for each suite, with IPOPT's time as a line.

    Args:
        name: The start of the picture's file name.
        groups: The runs of one case and task.
        metric: What the vertical axis shows.
        short_name: The metric's part of the file name.
        axis_label: The vertical axis's label.
        caption: The start of the caption.
    """
    suites = suites_of(groups)
    colours = dict(zip((group.label for group in groups), cycle(PALETTE)))
    title = f"{groups[0].case}, {groups[0].task}"
    figure, row = panels(title, 1, len(suites), 3.8, sharex=True, sharey=True, squeeze=False)
    handles = {}
    for axes, suite in zip(row[0], suites, strict=True):
        for block in blocks(groups, suite):
            for method in block.methods:
                time = block.group.spread(suite, method, "us_per_scenario").mean
                value = block.group.spread(suite, method, metric).mean
                if time is None or value is None or method == "model":  # raw answers may break limits
                    continue
                if method == "ipopt":
                    handles["IPOPT's time"] = axes.axvline(time, color="black", linestyle=":")
                    continue
                label = block.label if method.startswith("model") else f"{method}: no learning"
                shade = colours.get(label, GREY)
                style: Any = {"color": shade, "mfc": shade if label in colours else "none", "ms": 7}
                marker = "s" if method == "opf" else "o"
                (handles[label],) = axes.plot(time, max(value, _LEAST_VALUE), marker, **style)
        axes.set(title=suite, xlabel="time per scenario, batched (us)")
    for which in "xy":
        logarithmic(row[0, 0], which)
    row[0, 0].set_ylabel(axis_label)
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=4)
    return picture(f"{name}-{short_name}-time", f"{caption}, means over seeds; lower left is better.", figure)
