"""Figures of one group of runs: training, mismatch, voltage profiles and convergence."""

from itertools import cycle

import numpy as np
from matplotlib import rc_context
from matplotlib.ticker import MaxNLocator

from gnn_lse.evaluation.stored import Document
from gnn_lse.report.drawing import (
    GREY,
    PALETTE,
    STYLE,
    Picture,
    clipped,
    colour,
    floats,
    logarithmic,
    mark_tolerance,
    panels,
    picture,
)
from gnn_lse.report.runs.groups import RunGroup

_CURVES = {"train/": "training loss", "val/": "validation loss", "weight/": "weights of the physics terms"}
_COST = "cost over the base case's"  # it moves by a few percent, which a logarithmic axis would hide


def run_figures(group: RunGroup) -> list[Picture]:
    """Draw the figures of `group`. All but the training curves show its first seed."""
    runs = [(run.metrics["seed"], run.details) for run in group.runs if run.details]
    if not runs:
        return []
    seed, details = runs[0]
    title = f"{group.case}, {group.label}"
    with rc_context(STYLE):
        drawn = [_training(group.slug, title, [details["history"] for _, details in runs])]
        drawn.append(_boxes(group.slug, f"{title}, seed {seed}", details["quantiles"]))
        for suite, examples in details["examples"].items():
            if examples:
                heading = f"{title}, seed {seed}, {suite} suite"
                drawn += [_profiles(group.slug, heading, examples), _traces(group.slug, heading, examples)]
    return [figure for figure in drawn if figure]


def _training(name: str, title: str, histories: list[Document]) -> Picture | None:
    # Left out: terms that are always zero, being absent, and a total that is the logarithm of a term.
    logged = [(key, value) for history in histories for key, pairs in history.items() for _, value in pairs]
    negative = {key for key, value in logged if value and value < 0}
    terms = sorted({key for key, value in logged if value} - negative)
    costs = [key for key in terms if key.endswith("/cost")]
    terms = [key for key in terms if key not in costs]
    kinds = [prefix for prefix in _CURVES if any(key.startswith(prefix) for key in terms)]
    if not kinds:
        return None
    shown = {
        _CURVES[kind]: {key: key.removeprefix(kind) for key in terms if key.startswith(kind)}
        for kind in kinds
    }
    shown |= {_COST: {key: key.removesuffix("/cost") for key in costs}} if costs else {}
    colours = dict(zip(sorted({term for named in shown.values() for term in named.values()}), cycle(PALETTE)))
    figure, row = panels(title, 1, len(shown), 3.2, squeeze=False)
    for axes, (heading, named) in zip(row[0], shown.items(), strict=True):
        # Weights often lie on one another, at their cap.
        dashes = cycle(("-", "--", ":") if heading == _CURVES["weight/"] else ("-",))
        for (key, term), dash in zip(named.items(), dashes, strict=False):
            for i, pairs in enumerate(history[key] for history in histories if history.get(key)):
                epochs, values = floats(pairs).T
                style = {"alpha": 0.35, "linewidth": 0.8} if i else {"label": term}
                axes.plot(
                    epochs + 1, values, ls=dash, color=colours[term], marker="o" * (len(pairs) < 4), **style
                )
        if heading != _COST:
            logarithmic(axes, "y")
        axes.set(title=heading, xlabel="epoch")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.22), ncols=3, columnspacing=1, handlelength=1.2
        )
    return picture(
        f"{name}-training", "Loss terms and weights by epoch. Faint lines are the other seeds.", figure
    )


def _boxes(name: str, title: str, quantiles: Document) -> Picture | None:
    methods = list(dict.fromkeys(method for suite in quantiles.values() for method in suite))
    if not methods:
        return None
    height = 1.2 + 0.21 * len(methods)
    figure, row = panels(title, 1, len(quantiles), height, sharex=True, sharey=True, squeeze=False)
    for axes, (suite, by_method) in zip(row[0], quantiles.items(), strict=True):
        for method, values in by_method.items():
            least, low, first, median, third, high, most = clipped(values)
            y = methods.index(method)
            shade = colour(method)
            axes.hlines(y, low, high, color=shade, linewidth=1)
            axes.hlines(y, first, third, color=shade, linewidth=8)
            axes.plot([least, most], [y, y], ".", color=shade)
            axes.plot(median, y, "|", color="black", markersize=9)
        axes.set(title=suite, xlabel="largest mismatch (p.u.)")
        mark_tolerance(axes, "x")
    logarithmic(row[0, 0], "x")
    row[0, 0].set_yticks(range(len(methods)), methods)
    row[0, 0].invert_yaxis()
    caption = (
        "Each scenario's largest mismatch: median, quartiles, 5th and 95th percentiles, and extremes. "
        "Grey methods use no learning; the dotted line is the tolerance."
    )
    return picture(f"{name}-mismatch", caption, figure)


def _profiles(name: str, title: str, examples: Document) -> Picture:
    figure, grid = panels(title, 2, 2, 4.6, sharex=True)
    for column, label in zip(grid.T, ("typical", "worst"), strict=True):
        for axes, key, unit in zip(column, ("vm", "va"), ("|V| (p.u.)", "angle (deg)"), strict=True):
            for method, values in examples[label][key].items():
                style = (
                    {"color": "#cccccc", "linewidth": 4}
                    if method == "reference"
                    else {"color": colour(method)}
                )
                dashes = "--" if method == "model+chord" else "-"
                axes.plot(np.arange(len(values)) + 1, floats(values), dashes, label=method, **style)
            axes.set_ylabel(unit)
        column[0].set_title(f"{label} scenario")
        column[1].set_xlabel("bus, in file order")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = "Voltages, raw and refined, where the raw model's mismatch is at its median and at its largest."
    return picture(f"{name}-profiles", caption, figure)


def _traces(name: str, title: str, examples: Document) -> Picture:
    figure, row = panels(title, 1, len(examples), 3.1, sharey=True)
    for axes, (label, example) in zip(row, examples.items(), strict=True):
        for method, trace in example["traces"].items():
            axes.plot(
                clipped(trace), "o--" if colour(method) == GREY else "o-", color=colour(method), label=method
            )
        axes.set(title=f"{label} scenario", xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        mark_tolerance(axes, "y")
    logarithmic(row[0], "y")
    row[0].set_ylabel("largest mismatch (p.u.)")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    caption = (
        "Mismatch by iteration, where the raw model's is at its median, 95th percentile and largest. "
        "Iteration 0 is the start."
    )
    return picture(f"{name}-convergence", caption, figure)
