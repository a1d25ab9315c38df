"""The report's tables. A figure is always one group's mean over its seeds."""

from collections import defaultdict
from dataclasses import dataclass
from math import nan

from gnn_lse.evaluation.stored import DISPATCH, OPF, POWER_FLOW
from gnn_lse.evaluation.table import COLUMNS, COUNTS, cell, columns_of, number, percent
from gnn_lse.report.runs.formats import Table
from gnn_lse.report.runs.groups import Group, Spread
from gnn_lse.report.runs.published import METRICS, SOURCE, published

_OUTAGE_SUITES = ("n1", "n2")
_UNLEARNED_STEPS = ("base+steps", "base+2x_steps")
_BESIDE_PAPER = ("model", "model+chord", *_UNLEARNED_STEPS, "mean", "flat+lse", "base+chord")
_OUTCOME = ("vm_mae", "va_mae_deg", "max_dp", "gap_percent", "feasible", "optimal", "scenarios")
# For each task: the share of checked answers, and the model's own error.
_HEADLINE = {
    POWER_FLOW: ("within_tol", "vm_mae"),
    DISPATCH: ("feasible", "gap_percent"),
    OPF: ("optimal", "price_mae"),
}
_ON_A_SUBSAMPLE = ("nr", "fdpf", "ipopt")
_SPREAD = "Mean ± standard deviation over seeds, where seeds differ. Times are per scenario."


@dataclass(frozen=True)
class Block:
    label: str
    group: Group
    methods: list[str]


def suites_of(groups: list[Group]) -> list[str]:
    return list(dict.fromkeys(suite for group in groups for suite in group.metrics["suites"]))


def blocks(groups: list[Group], suite: str) -> list[Block]:
    """Each group's own rows, then the rows with no learning: each once for all groups in which it agrees."""
    own = []
    agreeing: dict[tuple[str, str], list[Group]] = defaultdict(list)
    for group in groups:
        rows = group.metrics["suites"].get(suite, {})
        mine = [name for name in rows if name.startswith("model") or name in _UNLEARNED_STEPS]
        own += [Block(group.label, group, mine)] if rows else []
        for name in (name for name in rows if name not in mine):
            outcome = [number(rows[name].get(key)) for key in _OUTCOME]
            agreeing[name, repr((outcome, group.metrics["machine"]))].append(group)
    shared: dict[str, Block] = {}
    for (name, _), alike in agreeing.items():
        beside = f" (beside {', '.join(group.label for group in alike)})" if len(alike) < len(own) else ""
        shared.setdefault(beside, Block(f"no learning{beside}", alike[0], [])).methods.append(name)
    return own + [shared[beside] for beside in sorted(shared, key=lambda beside: not beside)]


def suite_table(name: str, groups: list[Group], suite: str) -> Table:
    columns = columns_of(groups[0].metrics)
    body = [
        [
            [block.label if i == 0 else "", method]
            + [_spread(key, block.group.spread(suite, method, key)) for key in columns]
            for i, method in enumerate(block.methods)
        ]
        for block in blocks(groups, suite)
    ]
    notes = [*suite_notes(groups, suite), _SPREAD]
    blind = [group.label for group in groups if group.metrics["training"].get("sees_outages") is False]
    if blind and suite in _OUTAGE_SUITES:
        notes.append(f"{', '.join(blind)} cannot see which branches are open; the refinement after it can.")
    if groups[0].task == DISPATCH:
        notes.append("Times include repairs and fallbacks to IPOPT. Only opf and ipopt are optimal.")
    if groups[0].task == OPF:
        notes.append("model is the raw prediction. The times of model+opf include it, and every restart.")
    header = ["model", "method", *columns.values()]
    return Table(f"{name}-{suite}", f"{groups[0].case}: {suite}", header, body, 2, notes)


def suite_notes(groups: list[Group], suite: str) -> list[str]:
    said: dict[str, list[str]] = defaultdict(list)
    for group in groups:
        if note := group.metrics["notes"].get(suite):
            said[note].append(group.label)
    return [f"{', '.join(labels) if len(said) > 1 else suite}: {note}" for note, labels in said.items()]


def paper_table(name: str, groups: list[Group]) -> Table | None:
    """The published rows, with every raw model and the rows that use no learning."""
    body = []
    for suite in suites_of(groups):
        rows = []
        anything_published = False
        for block in blocks(groups, suite):
            for method in block.methods:
                paper = published(block.group, suite, method)
                anything_published |= bool(paper)
                if paper or method in _BESIDE_PAPER:
                    ours = [_spread(key, block.group.spread(suite, method, key)) for key in METRICS]
                    pairs = [
                        text
                        for key, own in zip(METRICS, ours, strict=True)
                        for text in (own, paper.get(key, ""))
                    ]
                    rows.append([suite, block.label, method, *pairs])
        if anything_published:
            body.append(_without_repeats(rows, 2))
    header = ["suite", "model", "method", *(text for key in METRICS for text in (COLUMNS[key], "paper"))]
    title = f"{groups[0].case}: beside the paper"
    return Table(f"{name}-paper", title, header, body, 3, [_SPREAD, SOURCE]) if body else None


def outlier_table(name: str, groups: list[Group]) -> Table:
    body = []
    for suite in suites_of(groups):
        rows = []
        for block in blocks(groups, suite):
            for method in block.methods:
                counts = [block.group.total(suite, method, key) for key in ("scenarios", *COUNTS)]
                if method == "model" or any(counts[1:]):
                    rows.append([suite, block.label, method, *(f"{count:,}" for count in counts)])
        body.append(_without_repeats(rows, 2))
    header = ["suite", "model", "method", "scenarios", *COUNTS.values()]
    note = "Counts of scenarios, summed over seeds. A method that is not listed has none."
    return Table(f"{name}-outliers", f"{groups[0].case}: outliers and failures", header, body, 3, [note])


def headline_table(groups: list[Group]) -> Table | None:
    """Each model's fastest way to a checked answer, beside the fastest with no learning."""
    by_case: dict[str, list[list[str]]] = defaultdict(list)
    for group in groups:
        if row := _headline(group):
            by_case[group.case].append(row)
    header = ["case", "model", "suite", "its error", "with learning", "checked", "us"]
    header += ["no learning", "checked", "us", "times faster"]
    note = (
        "On each side, the fastest of the methods that bring the most scenarios through the task's check: a "
        "mismatch of 1e-8, feasibility, or optimality. Under 1, learning does not save time."
    )
    body = [_without_repeats(rows, 1) for rows in by_case.values()]
    return Table("headline", "Does learning pay?", header, body, 5, [note]) if body else None


def _headline(group: Group) -> list[str]:
    (share, error) = _HEADLINE[group.task]
    suite = next(iter(group.metrics["suites"]), "")
    methods = list(group.metrics["suites"].get(suite, {}))
    learned = _best(group, suite, [name for name in methods if name.startswith("model+")], share)
    plain = _best(group, suite, [name for name in methods if not name.startswith("model")], share)
    if not (learned and plain):
        return []
    own = group.spread(suite, learned if group.task == DISPATCH else "model", error).mean
    row = [group.case, group.label, suite, f"{columns_of(group.metrics)[error]}: {number(own)}"]
    times = []
    for name in (learned, plain):
        times.append(group.spread(suite, name, "us_per_scenario").mean or nan)
        row += [name, percent(group.spread(suite, name, share).mean), number(times[-1])]
    return [*row, number(times[1] / times[0])]


def _best(group: Group, suite: str, methods: list[str], share: str) -> str:
    """Of those that ran on the whole suite; "" if none passes any scenario."""
    ranked = [
        (-passed, time, name)
        for name in methods
        if name not in _ON_A_SUBSAMPLE
        and (passed := group.spread(suite, name, share).mean)
        and (time := group.spread(suite, name, "us_per_scenario").mean)
    ]
    return min(ranked)[2] if ranked else ""


def run_table(groups: list[Group]) -> Table:
    keys = {"samples": "samples", "parameters": "parameters", "epochs": "epochs", "seconds": "training (s)"}
    by_case: dict[str, list[list[str]]] = defaultdict(list)
    for group in groups:
        seeds = ", ".join(str(run.metrics["seed"]) for run in group.runs)
        spreads = [Spread.of([run.metrics["training"].get(key) for run in group.runs]) for key in keys]
        cells = ["-" if spread.mean is None else f"{spread.mean:,.0f}" for spread in spreads]
        by_case[group.case].append([group.case, group.label, group.metrics["budget"], seeds, *cells])
    machines = sorted({_machine(run.metrics["machine"]) for group in groups for run in group.runs})
    header = ["case", "model", "budget", "seeds", *keys.values()]
    notes = [f"Means over seeds. Evaluated on: {'; '.join(machines)}."]
    return Table("runs", "Runs", header, [_without_repeats(rows, 1) for rows in by_case.values()], 4, notes)


def _machine(machine: dict[str, object]) -> str:
    return f"{machine.get('cpu')}, {machine.get('threads')} thread(s)"


def _spread(metric: str, spread: Spread) -> str:
    text = cell(metric, spread.mean)
    # A spread far below the digits shown is rounding, not a difference between seeds.
    if spread.mean is None or spread.std is None or spread.std <= 1e-6 * abs(spread.mean):
        return text
    return f"{text} ± {cell(metric, float(f'{spread.std:.2g}'))}"


def _without_repeats(rows: list[list[str]], columns: int) -> list[list[str]]:
    """Blank each leading cell that only repeats the row above."""
    return [
        ["" if i < columns and row[: i + 1] == above[: i + 1] else text for i, text in enumerate(row)]
        for above, row in zip([[], *rows], rows, strict=False)
    ]
