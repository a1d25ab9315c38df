"""The table that ends a run, and how its numbers are written everywhere."""

from collections.abc import Sequence

from gnn_lse.evaluation.stored import DISPATCH, OPF, Document, task_in

COLUMNS = {
    "vm_mae": "|V| MAE (p.u.)",
    "va_mae_deg": "angle MAE (deg)",
    "max_dp": "max dP (p.u.)",
    "max_dq": "max dQ (p.u.)",
    "within_tol": "within 1e-8",
    "iterations": "iterations",
    "us_per_scenario": "batched (us)",
    "us_single": "single (us)",
    "power_balance": "power balance (p.u.)",
}
DISPATCH_COLUMNS = {
    "gap_percent": "mean gap (% cost)",
    "gap_max_percent": "max gap (% cost)",
    "feasible": "feasible (at 1e-4)",
    "without_ipopt": "without IPOPT",
    "violation": "max violation (p.u.)",
    "mismatch": "max mismatch (p.u.)",
    "us_per_scenario": "batched (us)",
}
OPF_COLUMNS = {
    "optimal": "optimal",
    "iterations": "iterations",
    "gap_percent": "mean gap (% cost)",
    "other_cost": "other cost (by 1e-5)",
    "mismatch": "max mismatch (p.u.)",
    "us_per_scenario": "batched (us)",
    "vm_mae": "|V| MAE (p.u.)",
    "va_mae_deg": "angle MAE (deg)",
    "pg_mae_mw": "P MAE (MW)",
    "price_mae": "price MAE (per MWh)",
}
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
    return f"{100 * low:g}-{100 * high:g}%"


def columns_of(metrics: Document) -> dict[str, str]:
    return {DISPATCH: DISPATCH_COLUMNS, OPF: OPF_COLUMNS}.get(task_in(metrics), COLUMNS)


def cell(metric: str, value: float | None) -> str:
    return percent(value) if metric in _SHARES else number(value)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of text: the first column to the left, the others to the right."""
    widths = [max(len(row[i]) for row in rows) for i in range(len(rows[0]))]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    ]


def printed(metrics: Document) -> str:
    lines = [f"{metrics['case']}, {metrics['model']}, seed {metrics['seed']}"]
    columns = columns_of(metrics)
    headings = [title.partition(" (") for title in columns.values()]
    for suite, note in metrics["notes"].items():
        lines += ["", f"{suite}: {note}"]
        methods = metrics["suites"].get(suite)
        if not methods:
            continue
        rows = [["method", *(name for name, _, _ in headings)], ["", *(unit[:-1] for _, _, unit in headings)]]
        rows += [[name, *(cell(key, row.get(key)) for key in columns)] for name, row in methods.items()]
        lines += aligned(rows)
        for key, meaning in COUNTS.items():
            if counted := [f"{name} {row[key]}" for name, row in methods.items() if row.get(key)]:
                lines.append(f"Scenarios {meaning}: {', '.join(counted)}.")

    protocol = metrics["settings"]
    training = metrics["training"]
    spent = [f"{training[key]:,} {key}" for key in ("samples", "epochs") if training.get(key)]
    few = f"the first {protocol['evaluation.pypower_scenarios']} scenarios of each suite"
    times = f"Times are per scenario on {protocol['evaluation.threads']} thread(s)"
    if task_in(metrics) == DISPATCH:
        lines += [
            "",
            "Only the `model` rows use learning; only `opf` and `ipopt` are optimal. Gaps are to IPOPT.",
            f"{times} and include repairs and fallbacks to IPOPT.",
            f"IPOPT itself is timed on one thread, on {few}.",
        ]
    elif task_in(metrics) == OPF:
        lines += [
            "",
            "Only the `model` rows use learning. `model` is the raw prediction, and `opf` starts cold.",
            f"{times} and include the prediction and every restart.",
            f"Gaps are to IPOPT, which solves {few} on one thread, cold or warm, whichever is faster.",
        ]
    else:
        lines += [
            "",
            "Only the `model` rows use learning. Averages leave out scenarios that are not finite.",
            "solver is `Solver` with no model: base+chord, with its checks and fallbacks.",
            f"nr and fdpf are PYPOWER from a flat start, on {few}.",
            f"{times} and include the start.",
        ]
    lines += [
        f"Budget: {', '.join([metrics['budget'], *spent])}."
        + ("" if metrics["budget"] == "paper" else " Train with budget=paper for 50,000 and 500."),
    ]
    return "\n".join(lines)
