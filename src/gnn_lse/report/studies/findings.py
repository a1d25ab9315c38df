"""What a power flow or a contingency study found, in sentences."""

from collections.abc import Iterator

import numpy as np

from gnn_lse.grid.names import branch_name, bus_name, counted
from gnn_lse.report.studies.sections import sentence, share_of
from gnn_lse.studies.batch import VIOLATION_DESCRIPTIONS, BatchStudy
from gnn_lse.studies.contingency import ContingencyStudy
from gnn_lse.studies.ranking import Ranking
from gnn_lse.studies.study import FAILURE_MESSAGES, PowerFlowStudy

SEVERITY = (
    "Severity adds up how far an outage pushes voltages and branches beyond their limits, in per cent of "
    "nominal voltage or of the rating, leaving out what was already there. One branch newly at 110% gives "
    "10; so does one bus newly 0.1 p.u. under its limit."
)


def when(study: PowerFlowStudy, label: str | tuple[str, int]) -> str:
    """The scenario, or the outage, of an extreme."""
    if not isinstance(study, ContingencyStudy):
        return str(label)
    return study.list.described(study.grid, int(label[1])) + f" in scenario {label[0]}" * (
        study.findings.scenarios > 1
    )


def batch_findings(study: BatchStudy) -> Iterator[str]:
    """Yield the sentences that open the page of `gnn-lse solve`."""
    found = study.findings
    solved = study.envelope.solved
    if found.total == 1:
        yield f"The power flow {'is solved' if solved else 'has no answer'}."
    else:
        yield f"{share_of(solved, found.total)} scenarios are solved."
    for (status, cause), labels in found.unsolved.labels.items():
        count = found.unsolved.counts[status, cause]
        reason = sentence(FAILURE_MESSAGES[cause])
        yield f"Not solved: {counted(count, 'scenario')}, such as {labels[0]}. {reason}"
    if solved:
        problems = [
            (found.counts[key], what) for key, what in VIOLATION_DESCRIPTIONS.items() if found.counts[key]
        ]
        for count, what in problems:
            yield f"{counted(count, 'scenario')} {'has' if count == 1 else 'have'} {what}."
        if not problems:
            yield "No voltage, branch or generator is outside its limits."
        yield from _extremes(study, " in scenario" * (found.total > 1))
    yield from map(sentence, study.remarks())


def contingency_findings(study: ContingencyStudy) -> Iterator[str]:
    """Yield the sentences that open the page of `gnn-lse contingency`."""
    found = study.findings
    several = study.findings.scenarios > 1
    tried = counted(len(study.list), "outage") + f" in each of {found.scenarios:,} scenarios" * several
    left = found.outages - study.envelope.solved
    yield f"The study tries {tried}. Of its {counted(found.outages, 'power flow')}, " + (
        f"{left:,} {'has' if left == 1 else 'have'} no answer." if left else "none is left unsolved."
    )
    if (base := found.worst_base) is None:
        yield "Before any outage, everything is within its limits."
    elif several:
        yield (
            f"Before any outage, a voltage or a branch is outside its limits in "
            f"{counted(found.violating_bases, 'scenario')}. The worst scenario is {base.label}: {base.text}."
        )
    else:
        yield f"Before any outage: {base.text}."

    def told(ranking: Ranking, verb: str, rest: str) -> str:
        if not len(ranking):
            return f"No outage {verb}s {rest}."
        outage, worst = next(iter(ranking.worst.items()))
        often = f" That outage counts here in {counted(ranking.scenarios[outage], 'scenario')}." * several
        name = study.list.described(study.grid, outage) + f" in scenario {worst.label}" * several
        which = "It" if len(ranking) == 1 else "The worst"
        return (
            f"{counted(len(ranking), 'outage')} {verb}{'s' * (len(ranking) == 1)} {rest}. "
            f"{which} is the loss of {name}: {worst.words or worst.text}.{often}"
        )

    yield told(found.violating, "take", "a voltage or a branch beyond its limits, or further beyond")
    yield told(found.islanding, "cut", "buses off")
    for ranking, verb, rest in (
        (found.unsolved, "leave", "the power flow with no answer"),
        (found.losing, "lose", "generation"),
        (found.straining, "put", "generators outside their limits"),
    ):
        if len(ranking):
            yield told(ranking, verb, rest)
    if study.envelope.solved:
        yield from _extremes(study, " after the loss of")
    yield from [SEVERITY] * bool(len(found.violating))
    yield from map(sentence, study.remarks())


def _extremes(study: PowerFlowStudy, lead: str) -> Iterator[str]:
    def after(label: str) -> str:
        return f",{lead} {when(study, label)}" * bool(lead)

    grid = study.grid
    vm = study.envelope.vm
    flow = study.envelope.flow
    if np.isfinite(vm.low).any():
        low, high = int(np.nanargmin(vm.low)), int(np.nanargmax(vm.high))
        yield (
            f"The lowest voltage is {vm.low[low]:.3f} p.u. at {bus_name(grid, low)}"
            f"{after(vm.low_label[low])}. The highest is {vm.high[high]:.3f} p.u. at {bus_name(grid, high)}."
        )
    if not study.envelope.rated:
        yield "The case has no ratings, so no overload can be found."
    for row in study.envelope.most_loaded(int(study.envelope.rated)):
        loading = f"{flow.high[row]:.1f}% of its rating{after(flow.high_label[row])}"
        yield f"The most loaded is {branch_name(grid, row)}, at {loading}."
