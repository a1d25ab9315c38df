"""Secure dispatch beside IPOPT with whole outage networks, on one thread. It needs an idle machine.

python scripts/benchmarks/secure.py peer           # PGLib cases of 24 to 200 buses; about 10 minutes
python scripts/benchmarks/secure.py large          # case500_goc and case2000_goc
python scripts/benchmarks/secure.py year FOLDER    # RTS-GMLC, with the files that year.py names
"""

import argparse
import re
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from common import best_times, load, measured_command, print_header, print_row
from pyarrow import csv
from year import PROFILES

import gnn_lse

sys.path.append(str(Path(__file__).parents[2] / "tests" / "opf"))
from secure_peer import secure_optimum, solvable_outages, with_emergency_ratings  # type: ignore

# the load, and the rating after an outage as a factor on RATE_A
CASES = [
    ("case24_ieee_rts", 0.9, 1.5),
    ("case30_as", 0.9, 1.2),
    ("case30_ieee", 0.8, 1.3),
    ("case39_epri", 0.8, 1.2),
    ("case118_ieee", 0.9, 1.5),
    ("case200_activ", 1.0, 0.9),
    ("case24_ieee_rts__api", 0.8, 1.2),
    ("case57_ieee", 0.9, 1.0),
    ("case73_ieee_rts__api", 0.85, 1.2),
    ("case89_pegase", 0.8, 1.5),
    ("case118_ieee", 1.0, 1.2),
    ("case162_ieee_dtc", 0.9, 1.6),
]
SCENARIOS, BY_THE_PEER = 200, 3


def security(outages: list[int] | None = None) -> gnn_lse.Security:
    listed = None if outages is None else [[row] for row in outages]
    return gnn_lse.Security(outages=listed, rating="B", voltage_band=(0.9, 1.1), slack="pmax")


def race(name: str, level: float, rating: float) -> None:
    grid = with_emergency_ratings(load(f"pglib_opf_{name}"), rating)
    factors = level * np.random.default_rng(0).uniform(0.97, 1.03, (SCENARIOS, len(grid.pd)))
    pd, qd = grid.pd * factors, grid.qd * factors
    outages = solvable_outages(grid, pd[:BY_THE_PEER], qd[:BY_THE_PEER])
    opf, rules = gnn_lse.OPF(grid, threads=1), security(outages)
    summary = opf.solve(pd, qd, secure=rules).to_pandas()
    calls = [lambda: opf.solve(pd, qd, secure=rules), lambda: opf.solve(pd[0], qd[0], secure=rules)]
    batch, alone = best_times(calls, rounds=2)
    ours = batch / SCENARIOS
    total = np.array(summary["cost"]) + np.array(summary["penalty_cost"])

    answers = {row: secure_optimum(grid, pd[row], qd[row], outages) for row in range(BY_THE_PEER)}
    solved = {row: answer for row, answer in answers.items() if answer is not None}
    gap = max((total[row] / (a.cost + a.penalties) - 1 for row, a in solved.items()), default=np.nan)
    peer = np.mean([answer.seconds for answer in solved.values()])
    print_row(
        f"{name}, {level:.0%}, {rating}",
        int(np.sum(summary["secure"])),
        f"{np.mean(summary['rounds']):.1f}",
        f"{100 * gap:.4f}%",
        f"{1e3 * peer:,.0f} ({len(solved)} solved)",
        f"{1e3 * ours:.1f}",
        f"{peer / ours:.0f}",
        f"{peer / alone:.1f}",
    )


def against_the_peer() -> None:
    names = f"secure of {SCENARIOS}", "rounds", "dearer by at most", "IPOPT, ms", "ours, ms", "ratio"
    print_header("case, load, rating", *names, "ratio, one scenario a call")
    for case in CASES:
        race(*case)


def large() -> None:
    print_header("case", "outages", "rounds", "seconds", "peak MB", "worst loading", "penalties")
    gnn_lse.OPF(gnn_lse.load_case("ieee30"), threads=1).solve(secure=security())  # loads the kernels
    for name in ("case500_goc", "case2000_goc"):
        grid = with_emergency_ratings(load(f"pglib_opf_{name}"), 1.2)
        began = time.perf_counter()
        best = gnn_lse.OPF(grid, threads=1).solve(0.95 * grid.pd, 0.95 * grid.qd, secure=security())
        seconds = time.perf_counter() - began
        row = best.to_pandas().iloc[0]
        print_row(
            name,
            np.count_nonzero(grid.to_ppc()["branch"][:, 10]),
            row["rounds"],
            f"{seconds:.0f}",
            f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f}",
            f"{row['plain_outage_loading_max_percent']:.0f}% to {row['outage_loading_max_percent']:.0f}%",
            f"{row['penalty_cost']:,.0f}",
        )


def year(source: Path, folder: Path) -> None:
    command: list[object] = ["opf", source / "RTS_GMLC.m", "--no-pmin", "--threads", 1, "--out", folder]
    for name, quantity in PROFILES.items():
        command += ["--profile", f"{quantity}={source}/DAY_AHEAD_{name}.csv"]
    measured_command(*command)  # compiles the kernels
    print_header("options", "seconds", "peak MB", "secure hours", "cost", "after an outage")
    for options in ("", "--secure", "--secure --rating C --voltage-band 0.6,1.2"):
        seconds, _, peak, output = measured_command(*command, *options.split())
        summary = csv.read_csv(folder / "summary.csv").to_pydict()
        loading = re.search(r"worst loading is (.*)", output)
        secure, cost = sum(summary.get("secure", [])), sum(summary["cost"])
        print_row(options, f"{seconds:.1f}", f"{peak:.0f}", secure, f"{cost:,.0f}", loading and loading[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=["peer", "large", "year"])
    parser.add_argument("folder", type=Path, nargs="?")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gnn_lse.GridWarning)
    if arguments.part == "year":
        with tempfile.TemporaryDirectory() as scratch:
            year(arguments.folder, Path(scratch) / "year")
    else:
        {"peer": against_the_peer, "large": large}[arguments.part]()
