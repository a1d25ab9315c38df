"""The report's tables. A figure is always one group's mean over its seeds."""

from collections import defaultdict
from dataclasses import dataclass
from math import nan

from gnn_lse.evaluation.numbers import cell, number, percent
from gnn_lse.report.runs.formats import ReportTable
from gnn_lse.report.runs.groups import RunGroup, Spread, slug
from gnn_lse.report.runs.task_report import report_of

_OUTAGE_SUITES = ("n1", "n2")
# These methods use no learning, but mirror one model, so they stand with its rows.
UNLEARNED_TWINS = ("base+steps", "base+2x_steps", "untrained", "fdpf_steps")
_OUTCOME = ("vm_mae", "va_mae_deg", "max_dp", "gap_percent", "feasible", "optimal", "scenarios")
_ON_A_SUBSAMPLE = ("nr", "fdpf", "ipopt")
SPREAD_NOTE = "Mean ± standard deviation over seeds, where seeds differ. Times are per scenario."


@dataclass(frozen=True)
class RowBlock:
    """Rows of a table that stand under one label: some methods of one group."""

    label: str
    group: RunGroup
    methods: list[str]


def suites_of(groups: list[RunGroup]) -> list[str]:
    """Return the names of the suites that any of `groups` has, in their first order."""
    return list(dict.fromkeys(suite for group in groups for suite in group.metrics["suites"]))


def blocks(groups: list[RunGroup], suite: str) -> list[RowBlock]:
    """Each group's own rows, then the rows with no learning: each once for all groups in which it agrees."""
    own = []
    agreeing: dict[tuple[str, str], list[RunGroup]] = defaultdict(list)
    for group in groups:
        rows = group.metrics["suites"].get(suite, {})
        mine = [name for name in rows if name.startswith("model") or name in UNLEARNED_TWINS]
        own += [RowBlock(group.label, group, mine)] if rows else []
        for name in (name for name in rows if name not in mine):
            outcome = [number(rows[name].get(key)) for key in _OUTCOME]
            agreeing[name, repr((outcome, group.metrics["machine"]))].append(group)
    shared: dict[str, RowBlock] = {}
    for (name, _), alike in agreeing.items():
        beside = f" (beside {', '.join(group.label for group in alike)})" if len(alike) < len(own) else ""
        shared.setdefault(beside, RowBlock(f"no learning{beside}", alike[0], [])).methods.append(name)
    return own + [shared[beside] for beside in sorted(shared, key=lambda beside: not beside)]


def suite_table(name: str, groups: list[RunGroup], suite: str) -> ReportTable:
    """Return every method's metrics on `suite`, for the `groups` of one case. `name` starts its files'."""
    report = report_of(groups[0].task)
    columns = report.columns
    body = [
        [
            [block.label if i == 0 else "", method]
            + [spread_text(key, block.group.spread(suite, method, key)) for key in columns]
            for i, method in enumerate(block.methods)
        ]
        for block in blocks(groups, suite)
    ]
    notes = [*suite_notes(groups, suite), SPREAD_NOTE]
    blind = [group.label for group in groups if group.metrics["training"].get("sees_outages") is False]
    if blind and suite in _OUTAGE_SUITES:
        notes.append(f"{', '.join(blind)} cannot see which branches are open; the refinement after it can.")
    notes += report.table_notes
    file_part = dict(zip(suites_of(groups), _slugs(suites_of(groups)), strict=True))[suite]
    header = ["model", "method", *columns.values()]
    return ReportTable(f"{name}-{file_part}", f"{groups[0].case}: {suite}", header, body, 2, notes)


def suite_notes(groups: list[RunGroup], suite: str) -> list[str]:
    """Return each different description of `suite` that the `groups` have."""
    said: dict[str, list[str]] = defaultdict(list)
    for group in groups:
        if note := group.metrics["notes"].get(suite):
            said[note].append(group.label)
    return [f"{', '.join(labels) if len(said) > 1 else suite}: {note}" for note, labels in said.items()]


def headline_table(groups: list[RunGroup]) -> ReportTable | None:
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
    body = [without_repeats(rows, 1) for rows in by_case.values()]
    return ReportTable("headline", "Does learning pay?", header, body, 5, [note]) if body else None


def _headline(group: RunGroup) -> list[str]:
    report = report_of(group.task)
    share = report.checked_share
    method, error = report.model_error
    suite = next(iter(group.metrics["suites"]), "")
    methods = list(group.metrics["suites"].get(suite, {}))
    learned = _best(group, suite, [name for name in methods if name.startswith("model+")], share)
    plain = _best(group, suite, [name for name in methods if not name.startswith("model")], share)
    if not (learned and plain):
        return []
    own = group.spread(suite, method, error).mean
    row = [group.case, group.label, suite, f"{report.columns[error]}: {number(own)}"]
    times = []
    for name in (learned, plain):
        times.append(group.spread(suite, name, "us_per_scenario").mean or nan)
        row += [name, percent(group.spread(suite, name, share).mean), number(times[-1])]
    return [*row, number(times[1] / times[0])]


def _best(group: RunGroup, suite: str, methods: list[str], share: str) -> str:
    """Of those that ran on the whole suite; "" if none passes any scenario."""
    ranked = [
        (-passed, time, name)
        for name in methods
        if name not in _ON_A_SUBSAMPLE
        and (passed := group.spread(suite, name, share).mean)
        and (time := group.spread(suite, name, "us_per_scenario").mean)
    ]
    return min(ranked)[2] if ranked else ""


def run_table(groups: list[RunGroup]) -> ReportTable:
    """Return the table of each group's budget, seeds, size and training time."""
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
    return ReportTable(
        "runs", "Runs", header, [without_repeats(rows, 1) for rows in by_case.values()], 4, notes
    )


def _slugs(names: list[str]) -> list[str]:
    """A distinct file name for each. A suite's name may hold that of a user's grid."""
    taken: set[str] = set()
    return [slug(name, taken) for name in names]


def _machine(machine: dict[str, object]) -> str:
    return f"{machine.get('cpu')}, {machine.get('threads')} thread(s)"


def spread_text(metric: str, spread: Spread) -> str:
    """Return the cell for the mean of `metric`, with its standard deviation where seeds differ."""
    text = cell(metric, spread.mean)
    # A spread far below the digits shown is rounding, not a difference between seeds.
    if spread.mean is None or spread.std is None or spread.std <= 1e-6 * abs(spread.mean):
        return text
    return f"{text} ± {cell(metric, float(f'{spread.std:.2g}'))}"


def without_repeats(rows: list[list[str]], columns: int) -> list[list[str]]:
    """Blank each leading cell that only repeats the row above."""
    return [
        ["" if i < columns and row[: i + 1] == above[: i + 1] else text for i, text in enumerate(row)]
        for above, row in zip([[], *rows], rows, strict=False)
    ]
