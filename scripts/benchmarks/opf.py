"""The compiled optimal power flow beside IPOPT at its best, on one thread. It needs an idle machine.

python scripts/benchmarks/opf.py speed [CASE ...]   # batches, one scenario a call, infeasible scenarios
python scripts/benchmarks/opf.py pglib              # every case of up to 3,500 buses, and its published cost
python scripts/benchmarks/opf.py large              # time and memory of the command
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
from common import best_times, load, measured_command, pglib_file, phasors, print_header, print_row, recheck

import gnn_lse
from gnn_lse.evaluation.numbers import number
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.opf.ipopt.optima import ipopt_optima
from gnn_lse.opf.problem.data import data_of
from gnn_lse.opf.problem.structure import problem_of

# scenarios drawn, and how many of them IPOPT is timed on
CASES = {
    "case30_ieee": (2000, 40),
    "case118_ieee": (2000, 30),
    "case500_goc": (400, 10),
    "case2000_goc": (96, 3),
}
MIXED = ("case118_ieee", "case500_goc")


def varied(grid: gnn_lse.Grid, count: int, mixed: bool = False, level: Any = (0.8, 1.1)) -> dict[str, Any]:
    """`mixed` adds costs within 30%, a quarter of the units at 30-100% of PMAX, and one branch out."""
    rng, units = np.random.default_rng(0), (count, len(grid.pg))
    factors = rng.uniform(*level, (count, 1)) * rng.uniform(0.85, 1.15, (count, len(grid.pd)))
    drawn = {"pd": grid.pd * factors, "qd": grid.qd * factors}
    if mixed:
        variable = rng.random(len(grid.pg)) < 0.25
        drawn["cost_scale"] = rng.uniform(0.7, 1.3, units)
        drawn["pmin"] = np.tile(np.where(variable, np.minimum(grid.pmin, 0), grid.pmin), (count, 1))
        drawn["pmax"] = grid.pmax * np.where(variable, rng.uniform(0.3, 1, units), 1)
        drawn["outages"] = rng.integers(len(grid.rating), size=(count, 1))
    return drawn


def picked(scenarios: dict[str, Any], rows: Any) -> dict[str, Any]:
    return {name: table[rows] for name, table in scenarios.items()}


def answered(opf: gnn_lse.OPF, scenarios: dict[str, Any]) -> Any:
    """With its fields read, since they are made on first use."""
    best = opf.solve(**scenarios)
    _ = best.pg, best.qg, best.vg, best.cost, best.price, best.optimal
    return best


def by_ipopt(grid: gnn_lse.Grid, scenarios: dict[str, Any], mode: str) -> tuple[Any, Any, Any]:
    """Its answers, their cost, and the seconds of each. Building its program is not counted."""
    problem = problem_of(grid)
    data = data_of(problem, Scenarios.of(grid, **scenarios))
    found, (seconds, _) = ipopt_optima(problem, data, mode=mode)
    cost = problem.cost(found.pg, found.qg, data.running * scenarios.get("cost_scale", 1))
    return found, np.where(data.strands_load(), np.nan, cost), seconds


def _race(name: str, mixed: bool) -> None:
    grid, (count, timed) = load(f"pglib_opf_{name}"), CASES[name]
    opf, scenarios = gnn_lse.OPF(grid, threads=1), varied(grid, count, mixed)
    optimal = opf.solve(**scenarios).optimal
    # IPOPT tries what we do not solve, so that a scenario which only it solves is counted against us.
    doubtful = np.flatnonzero(~optimal)[: 2 * timed]
    missed = (
        doubtful[np.isfinite(by_ipopt(grid, picked(scenarios, doubtful), "cold")[1])] if len(doubtful) else []
    )
    scenarios = picked(scenarios, np.union1d(np.flatnonzero(optimal), missed).astype(int))
    sample, best = picked(scenarios, slice(timed)), answered(opf, scenarios)

    ours, theirs = [], {"cold": np.inf, "warm": np.inf}
    for _ in range(2):
        ours += best_times([partial(answered, opf, scenarios)], 2)
        for mode in theirs:
            found, cost, seconds = by_ipopt(grid, sample, mode)
            theirs[mode] = min(theirs[mode], seconds[np.isfinite(cost)].mean())
    each, peer = min(ours) / len(best), min(theirs.values())
    mismatch = recheck(
        grid, phasors(best.flow), *map(scenarios.get, ("pd", "qd", "outages")), best.pg, best.qg
    )
    print_row(
        f"{name}, {'mixed' if mixed else 'loads'}",
        f"{best.optimal.sum()} of {count}; IPOPT solves {len(missed)} of {len(doubtful)} others",
        number(best.iterations.mean()),
        number(np.nanmax(mismatch)),
        f"{number(np.nanmax(abs(best.cost[:timed] / cost - 1)))}, "
        f"{number(np.nanmean(abs(best.price[:timed] - found.price)) / np.nanmean(abs(found.price)))}",
        number(1e6 * each),
        *(number(1e3 * seconds) for seconds in theirs.values()),
        f"**{number(peer / each)}**",
    )
    if name == "case118_ieee" and not mixed:
        (alone,) = best_times([lambda: [answered(opf, picked(sample, k)) for k in range(timed)]], 5)
        ratio = f"**{number(peer * timed / alone)}**"
        print_row("the same, one a call", *[""] * 4, number(1e6 * alone / timed), "", "", ratio)


def _infeasible(name: str) -> None:
    grid, count = load(f"pglib_opf_{name}"), CASES[name][0] // 2
    opf, usual = gnn_lse.OPF(grid, threads=1), varied(grid, count)
    usual = picked(usual, opf.solve(**usual).optimal)
    for kind, drawn in (
        ("loads at 110-170%", varied(grid, count, level=(1.1, 1.7))),
        ("mixed", varied(grid, 2 * count, True)),
    ):
        status = opf.solve(**drawn).status
        hard = picked(drawn, np.isin(status, ("infeasible", "unsolved")))
        times = best_times([partial(answered, opf, usual), lambda: opf.solve(**hard).causes], 3)  # noqa: B023
        solvable, infeasible = np.divide(times, [len(usual["pd"]), len(hard["pd"])])
        counts = f"{(status == 'infeasible').sum()}, {(status == 'unsolved').sum()}"
        print_row(f"{name}, {kind}", counts, number(1e6 * infeasible), number(infeasible / solvable))


def speed(cases: list[str]) -> None:
    print_header(
        "scenarios", "optimal", "iterations", "worst mismatch", "cost, prices off IPOPT's", "µs",
        "IPOPT cold, ms", "warm, ms", "times faster",
    )  # fmt: skip
    for name in cases or CASES:
        for mixed in (False, True)[: 1 + (name in MIXED)]:
            _race(name, mixed)
    print_header("scenarios", "infeasible, unsolved", "µs with causes", "in solvable scenarios")
    for name in MIXED:
        if name in (cases or CASES):
            _infeasible(name)


def pglib(_: list[str]) -> None:
    folder, rows = pglib_file("").parent, []
    for line in (folder / "BASELINE.md").read_text().splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        if len(cells) > 5 and cells[1].startswith("pglib_opf_") and int(cells[2]) <= 3500:
            best = gnn_lse.OPF(gnn_lse.load_case(next(folder.rglob(f"{cells[1]}.m"))), threads=1).solve()
            rows.append(
                (cells[1], abs(best.cost[0] / float(cells[5]) - 1), best.used_ipopt[0], best.iterations[0])
            )
    names, gap, used, iterations = map(np.array, zip(*rows, strict=True))
    near = gap <= 2e-4
    print(f"{near.sum()} of {len(rows)} within 0.02%, the worst by {100 * gap[near].max():.4f}%.")
    print(f"The rest: {names[~near]}. IPOPT was asked for {names[used]}.")
    print(f"Iterations: median {np.median(iterations):g}, most {iterations.max()}.")


def large(_: list[str]) -> None:
    print_header("case", "one solve, s", "the command, s", "peak MB", "its first line")
    for name in ("pglib_opf_case9241_pegase", "pglib_opf_case10000_goc"):
        opf = gnn_lse.OPF(load(name), threads=1)
        (solve,) = best_times([opf.solve], 2)
        seconds, _, memory, printed = measured_command("opf", pglib_file(name), "--threads", 1)
        print_row(name, number(solve), number(seconds), f"{memory:.0f}", printed.splitlines()[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=("speed", "pglib", "large"))
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gnn_lse.GridWarning)
    {"speed": speed, "pglib": pglib, "large": large}[options.part](options.cases)
