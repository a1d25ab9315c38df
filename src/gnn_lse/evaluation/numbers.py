"""How metrics are written, in the terminal and in reports."""

from collections.abc import Sequence

# The metrics that are shares of the scenarios, and those that count scenarios.
_SHARES = ("within_tol", "feasible", "without_ipopt", "optimal", "other_cost")
COUNTS = {"failed": "not finite", "outliers": "above 100 p.u.", "wrong_root": "on another root"}


def number(value: float | None) -> str:
    """Three significant digits, or two with an exponent."""
    if value is None:
        return "-"
    if value == 0 or 0.01 <= abs(value) < 999.5:
        return f"{value:.3g}"
    if 999.5 <= abs(value) < 1e6:
        return f"{float(f'{value:.3g}'):,.0f}"
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def percent(share: float | None) -> str:
    """Never rounds to all or none."""
    if share is None:
        return "-"
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"


def span(low: float, high: float) -> str:
    """Return a range of factors in percent, as in "80-120%"."""
    return f"{100 * low:g}-{100 * high:g}%"


def cell(metric: str, value: float | None) -> str:
    """Return the text of a `value` of `metric`, in percent if that is a share."""
    return percent(value) if metric in _SHARES else number(value)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of text: the first column to the left, the others to the right."""
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]
