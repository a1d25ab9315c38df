"""Draw the README's picture from the manual's tables.

python scripts/benchmarks/picture.py
"""

import re
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure

from gnn_lse.report.drawing import PALETTE, STYLE

DOCS = Path(__file__).parents[2] / "docs"


def figure_in(page: str, row: str, column: int) -> float:
    """From the first table row that has this text."""
    lines = (DOCS / page).read_text(encoding="utf-8").splitlines()
    cell = next(line for line in lines if line.startswith("|") and row in line).split(" | ")[column]
    return float(re.search(r"[\d.,]+", cell)[0].replace(",", ""))


def speeds() -> dict[str, dict[str, float]]:
    """Over our best method with no learning."""
    paper = figure_in("results.md", "no learning: `solver`", 5) / figure_in("results.md", "6.6e-4", 5)
    unrolled = figure_in("starts.md", "| 0-200%", 1) / figure_in("starts.md", "| 0-200%", 2)
    rows = (
        "RTS-GMLC",
        "case118, costs",
        "case118, unseen",
        "case118, loads",
        "case500, loads",
        "case2000, loads",
    )
    dispatch = figure_in("opf-benchmarks.md", "`gnn_dispatch`", 5)
    return {
        "power flow": {"IEEE-118, the paper's GNN": paper, "IEEE-118, gnn_unrolled": unrolled},
        "optimal power flow from gnn_opf": {row: figure_in("learned-start.md", row, 3) for row in rows},
        "dispatch that is feasible, not optimal": {"case118, gnn_dispatch": dispatch},
    }


if __name__ == "__main__":
    with rc_context(STYLE):
        figure = Figure(figsize=(8, 3.5), layout="constrained")
        axes = figure.add_subplot(xscale="log", title="Where learning pays")
        for (task, found), colour in zip(speeds().items(), PALETTE, strict=False):
            bars = axes.barh(list(found), [x - 1 for x in found.values()], left=1, color=colour, label=task)
            axes.bar_label(bars, [f"{x:.2g}" for x in found.values()], padding=3)
        axes.axvline(1, color="black", linewidth=1)
        axes.set(xlim=(0.007, 6), xlabel="speed over our best method with no learning")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        axes.legend(loc="lower left")
        figure.savefig(DOCS / "figures/learning.png", dpi=110)
