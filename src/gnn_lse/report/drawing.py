"""The look of every figure, and turning one into files."""

from dataclasses import dataclass
from io import BytesIO
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from PIL import Image

from gnn_lse.evaluation.settings import TOLERANCE

FLOOR, CEILING = 1e-16, 1e8  # logarithmic axes clip to these
GREY = "#777777"
# Okabe and Ito's palette, which stays distinct with colour blindness.
PALETTE = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_METHODS = dict(zip(("model", "model+lse", "model+chord", "model+nr5", "model+nr"), PALETTE, strict=False))

STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.5,
    "text.parse_math": False,  # users' names may hold dollar signs
}


@dataclass(frozen=True)
class Picture:
    """A finished figure, as PNG and PDF files, with its caption."""

    name: str  # of its files
    caption: str
    png: bytes
    pdf: bytes


def colour(method: str) -> str:
    """Return the colour of `method`, which is grey if it uses no learning."""
    return _METHODS.get(method, GREY)


def panels(title: str, rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    """Return a figure that is `height` inches tall, and its axes. `sharing` goes to `Figure.subplots`."""
    figure = Figure(figsize=(9, height), layout="constrained")
    figure.suptitle(fill(title, 95), fontsize=10, fontweight="bold")  # wrap=True would parse $ as maths
    return figure, figure.subplots(rows, columns, **sharing)


def floats(values: Any) -> Any:
    """Stored numbers, with NaN for null."""
    return np.array(values, dtype=float)


def clipped(values: Any) -> Any:
    """Return `values` as floats within the range that a logarithmic axis shows."""
    return np.clip(floats(values), FLOOR, CEILING)


def logarithmic(axes: Axes, which: str) -> None:
    """Call after plotting. A range narrower than tenfold stays linear, where it gets more ticks."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    if high < 10 * low:
        axes.set(**{f"{which}scale": "linear"})
        return
    if high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(_tick))
    axis.set_minor_locator(NullLocator())


def _tick(value: float, _: int) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def mark_tolerance(axes: Axes, which: str) -> None:
    """Draw the solver's tolerance as a dotted line on the "x" or "y" axis, as `which` says."""
    (axes.axhline if which == "y" else axes.axvline)(TOLERANCE, color="black", linestyle=":", linewidth=0.8)


def picture(name: str, caption: str, figure: Figure) -> Picture:
    """Render `figure`. `name` is the stem of its files."""
    full = BytesIO()
    png = BytesIO()
    pdf = BytesIO()
    figure.savefig(full, format="png", dpi=110)
    Image.open(full).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(png, "png", optimize=True)
    figure.set_layout_engine("none")  # already laid out
    figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(name, caption, png.getvalue(), pdf.getvalue())
