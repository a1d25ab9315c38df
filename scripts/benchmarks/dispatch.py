"""Learned dispatch beside the same repair with no learning, `OPF` and IPOPT, with every answer re-checked.

python scripts/benchmarks/dispatch.py train [CASE ...]    # both models at the default budget; it resumes
python scripts/benchmarks/dispatch.py table [CASE ...]    # needs an idle machine
"""

import argparse
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import best_times, load, pglib_file, phasors, print_header, print_row, pypower_tables
from opf import by_ipopt

import gnn_lse
from gnn_lse.data.sampler import ScenarioSampler
from gnn_lse.evaluation.numbers import number, percent
from gnn_lse.io.model_file import ModelFile
from gnn_lse.opf.approximate.answer import Dispatch
from gnn_lse.opf.approximate.pipeline import DispatchPipeline
from gnn_lse.opf.approximate.policy import DispatchPolicy
from gnn_lse.tasks.dispatch.data import DispatchDataSettings

RUNS = Path("outputs/dispatch-benchmark")
MODELS = ("gnn_dispatch", "mlp_dispatch")
# scenarios in each suite
CASES = {
    "pglib_opf_case118_ieee": {"intact": 1000, "N-1, never seen": 1000},
    "pglib_opf_case500_goc": {"intact": 200},
}
SUITES = {"intact": (0, "seen"), "N-1, never seen": (1, "unseen")}
IPOPT_TIMED = 10  # scenarios
STREAM = [2, 7]  # none that training or its own evaluation draws


def train(cases: list[str]) -> None:
    def run(job: tuple[str, str]) -> None:
        case, model = job
        chosen = ["case=file", f"case.path={pglib_file(case)}"] if "pglib" in case else [f"case={case}"]
        scored = ["evaluation.suites=test", "data.workers=1", "evaluation.pypower_scenarios=2"]
        command = [
            "gnn-lse",
            "train",
            *chosen,
            f"model={model}",
            *scored,
            f"hydra.run.dir={RUNS / case / model}",
        ]
        subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(run, [(case, model) for model in MODELS for case in cases]))


def rechecked(grid: gnn_lse.Grid, answer: Any, pd: Any, qd: Any, outages: Any) -> tuple[float, float]:
    """The worst excess over a limit and the worst mismatch among feasible answers, by PYPOWER's matrices."""
    bus, gen, branch, _, y_from, y_to = pypower_tables(grid)
    rows, base = np.flatnonzero(np.isfinite(answer.cost)), grid.base_mva
    voltage, output = phasors(answer.flow)[rows], (answer.pg + 1j * answer.qg)[rows] / base
    closed = np.tile(branch[:, 10] > 0, (len(rows), 1))
    for mask, row in zip(closed, rows, strict=True):
        mask[outages[row]] = False
    ends = [branch[:, side].astype(int) for side in (0, 1)]
    flows = [
        voltage[:, end] * np.conj(y @ voltage.T).T * closed
        for end, y in zip(ends, (y_from, y_to), strict=True)
    ]

    error = (pd[rows] + 1j * qd[rows] + abs(voltage) ** 2 * (bus[:, 4] - 1j * bus[:, 5])) / base
    for at, power in (*zip(ends, flows, strict=True), (gen[:, 0].astype(int), -output)):
        np.add.at(error, (slice(None), at), power)
    angle = np.angle(voltage[:, ends[0]] * voltage[:, ends[1]].conj()) * (
        closed & branch[:, 11:13].any(axis=1)
    )
    on, rating = gen[:, 7] > 0, np.where(branch[:, 5] > 0, branch[:, 5], np.inf) / base
    ranges = [
        (output.real[:, on], *gen[on][:, [9, 8]].T / base),
        (output.imag[:, on], *gen[on][:, [4, 3]].T / base),
        (abs(voltage), bus[:, 12], bus[:, 11]),
        (np.maximum(*map(abs, flows)), 0, rating),
        (angle, *np.deg2rad(branch[:, 11:13].T)),
    ]
    excess = max(np.maximum(value - high, low - value).max(initial=0) for value, low, high in ranges)
    return excess, abs(error.view(float)).max()


def _read(solve: Any, *arguments: Any) -> Any:
    answer = solve(*arguments)
    _ = answer.pg, answer.qg, answer.vg, answer.cost
    return answer


def _race(case: str, suite: str, count: int) -> None:
    grid, files = load(case), {model: RUNS / case / model / "model.safetensors" for model in MODELS}
    origins = {model: ModelFile.read(path).provenance for model, path in files.items()}
    sampler = ScenarioSampler(
        grid, DispatchDataSettings(**origins[MODELS[0]]["config"]["data"] | {"workers": None})
    )
    reference = sampler.references(f"{case}, {suite}", count, STREAM, *SUITES[suite])
    scenarios, policy = reference.scenarios, DispatchPolicy.read(files[MODELS[0]], grid)
    optimum = policy.linearised.problem.costs.total(scenarios.pg)
    given = scenarios.pd, scenarios.qd, scenarios.opened() * (1 if SUITES[suite][0] else len(scenarios))

    calls = {
        model: partial(_read, gnn_lse.Dispatcher(grid, path, 1).solve, *given)
        for model, path in files.items()
    }
    unlearned = DispatchPipeline(policy.linearised, 1)
    calls["no learning"] = partial(_read, lambda: Dispatch(unlearned.solve(scenarios, lambda _: None, 1e-4)))
    calls["opf"] = partial(_read, gnn_lse.OPF(grid, threads=1).solve, *given)
    answers = {name: call() for name, call in calls.items()}
    seconds = dict(
        zip(
            calls,
            np.divide(best_times(list(calls.values()), 3), list(map(len, answers.values()))),
            strict=True,
        )
    )
    sample = {name: part[:IPOPT_TIMED] for name, part in zip(("pd", "qd", "outages"), given, strict=True)}
    ipopt = min(by_ipopt(grid, sample, mode)[2].mean() for mode in ("cold", "warm") * 2)
    first = [
        f"{case.removeprefix('pglib_opf_')}, {suite}",
        f"{len(reference)} of {count}",
        number(1e3 * ipopt),
    ]
    for name, each in seconds.items():
        answer = answers[name]
        excess, mismatch = rechecked(grid, answer, *given)
        if excess > 1e-4 or mismatch > 1e-8:
            sys.exit(f"{case}, {name}: an answer called feasible is not")
        gap, trained = 100 * (answer.cost / optimum - 1), origins.get(name, {}).get("train_cpu_seconds")
        feasible = np.isfinite(answer.cost)
        unaided = feasible & ~(answer.used_ipopt if name == "opf" else answer.status == "ipopt")
        saved = seconds["opf"] - each
        repaid = number(trained / saved) if trained and saved > 0 else "never"
        print_row(
            *first,
            name,
            f"{number(np.nanmean(gap))} ({number(np.nanmax(gap))})",
            f"{percent(feasible.mean())} ({percent(unaided.mean())})",
            f"{number(excess)}, {number(mismatch)}",
            number(1e6 * each),
            f"**{number(seconds['opf'] / each)}**",
            number(ipopt / each),
            "" if trained is None else f"{trained:.0f} s, {repaid}",
        )
        first = [""] * len(first)


def table(cases: list[str]) -> None:
    print_header(
        "case, suite", "IPOPT solves", "IPOPT, ms", "method", "gap, % (worst)", "feasible (without IPOPT)",
        "worst violation, mismatch", "µs", "times `opf`", "times IPOPT", "training, repaid after",
    )  # fmt: skip
    for case in cases:
        for suite, count in CASES.get(case, {"intact": 200}).items():
            _race(case, suite, count)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("train", "table"))
    parser.add_argument("cases", nargs="*", help=f"PGLib's or bundled; by default {', '.join(CASES)}")
    options = parser.parse_args()
    warnings.simplefilter("ignore", gnn_lse.GridWarning)
    {"train": train, "table": table}[options.part](options.cases or list(CASES))
