"""Time `gnn_lse.Solver` beside other solvers on the same scenarios, and re-check every answer.

python scripts/benchmarks/solver.py [lightsim] [others] [scale]

Needs the `benchmark` extra and an idle machine.
"""

import argparse
import copy
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import peers
from common import (
    TOL,
    best_times,
    load,
    measured_command,
    phasors,
    print_header,
    print_row,
    random_loads,
    recheck,
    solved,
)

import gnn_lse

# grid, lowest and highest load factor, scenarios
SWEEPS = [
    ("ieee33", 0.0, 2.0, 10_000),
    ("ieee69", 0.0, 2.0, 5_000),
    ("ieee118", 0.0, 2.0, 4_000),
    ("ieee118", 1.2, 1.5, 4_000),
    ("case1354pegase", 0.8, 1.2, 256),
    ("case2869pegase", 0.8, 1.2, 128),
    ("case9241pegase", 0.9, 1.1, 64),
]
ROUNDS, SECONDS = 5, 2.0


def _checked(worst: np.ndarray) -> str:
    return f"{np.isfinite(worst).sum()}, {np.nanmax(worst):.1e}"


def _race(
    label: str,
    grid: gnn_lse.Grid,
    ours: Callable[[gnn_lse.Solver], Any],
    theirs: Callable[[peers.Lightsim, int], peers.Run],
    scenarios: dict[str, Any],
    thread_counts: tuple[int, ...] = (1, 2),
) -> None:
    """Their algorithm is the fastest of those that solve the most scenarios."""
    finalists = peers.fastest_lightsims(grid, lambda peer: theirs(peer, max(thread_counts)))
    for threads in thread_counts:
        unprepared = copy.copy(grid)
        setup = best_times([partial(gnn_lse.Solver, unprepared, threads=threads)], 1)[0]
        solve = partial(ours, gnn_lse.Solver(grid, threads=threads))
        results = solve()
        voltage = np.concatenate([phasors(result) for result in results])
        worst = recheck(grid, voltage, **scenarios)
        if np.nanmax(worst) > TOL:
            sys.exit(f"{label}: an answer misses the tolerance")
        runs = [theirs(peer, threads) for peer in finalists.values()]
        our_time, *their_times = np.array(best_times([solve, *runs], ROUNDS, SECONDS)) / len(voltage) * 1e6
        best = int(np.argmin(their_times))
        print_row(
            label,
            threads,
            f"{our_time:.2f}",
            f"{their_times[best]:.1f}",
            f"**{their_times[best] / our_time:.1f}**",
            _checked(worst),
            _checked(recheck(grid, runs[best](), **scenarios)),
            list(finalists)[best],
            f"{setup * 1e3:.0f}",
        )


def _race_sweep(name: str, low: float, high: float, count: int) -> None:
    grid = load(name)
    loads = random_loads(grid, count, low, high)
    label = f"{name}, {low:.0%}-{high:.0%}"
    _race(
        label, grid, lambda solver: [solved(solver, **loads)], lambda peer, n: peer.sweep(n, **loads), loads
    )


def _race_outages(name: str) -> None:
    grid = load(name)
    opened = {"outages": peers.Lightsim(grid, "Newton").outage_order()[:, None]}
    _race(
        f"{name}, all N-1",
        grid,
        lambda solver: [solved(solver, **opened)],
        peers.Lightsim.all_single_outages,
        opened,
    )


def against_lightsim() -> None:
    print_header(
        "work", "threads", "gnn-lse, µs", "lightsim2grid, µs", "ratio", "ours: solved, mismatch",
        "theirs: solved, mismatch", "their best algorithm", "our set-up, ms",
    )  # fmt: skip
    for sweep in SWEEPS:
        _race_sweep(*sweep)
    for name in ("ieee118", "case1354pegase"):
        _race_outages(name)
    grid = load("ieee118")
    loads = random_loads(grid, 500, 0.0, 2.0)
    _race(
        "ieee118, one per call",
        grid,
        lambda solver: list(map(partial(solved, solver), loads["pd"], loads["qd"])),
        lambda peer, _: peer.one_at_a_time(**loads),
        loads,
        thread_counts=(1,),
    )


def against_others() -> None:
    print_header("grid, 0-200%, one thread", "solver", "µs", "solved, mismatch")
    for name in ("ieee33", "ieee69", "ieee118"):
        grid = load(name)
        many, few = random_loads(grid, 4000, 0.0, 2.0), random_loads(grid, 30, 0.0, 2.0)
        runs = {
            "PYPOWER": (peers.pypower(grid, **few), few),
            "pandapower": (peers.pandapower(grid, **few), few),
        }
        if len(grid.pg) == 1:
            for method in ("newton_raphson", "iterative_current"):
                runs[f"power-grid-model, {method}"] = (
                    peers.power_grid_model(grid, **many, method=method),
                    many,
                )
        ours = partial(solved, gnn_lse.Solver(grid, threads=1), **many)
        for solver, (run, loads) in {"gnn-lse": (ours, many), **runs}.items():
            voltage = phasors(run()) if run is ours else run()
            each = best_times([run], ROUNDS)[0] / len(voltage) * 1e6
            print_row(name, solver, f"{each:.1f}", _checked(recheck(grid, voltage, **loads)))


_IN_CHUNKS = """
import resource, sys, time, numpy as np, gnn_lse
grid = gnn_lse.load_case("ieee118")
solver, rng, seconds = gnn_lse.Solver(grid), np.random.default_rng(0), 0.0
solver.solve(grid.pd * np.ones((100, 1)))  # compiles the kernel
for _ in range(int(sys.argv[1]) // 10_000):
    factors = rng.uniform(0, 2, (10_000, 118))
    pd, qd = grid.pd * factors, grid.qd * factors
    began = time.perf_counter()
    assert solver.solve(pd, qd).converged.all()
    seconds += time.perf_counter() - began
print(f"{seconds:.2f} s solving, peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
"""
_FIRST_SOLVE = """
import sys, gnn_lse
assert gnn_lse.Solver(gnn_lse.load_case("ieee118")).solve().converged.all() and "torch" not in sys.modules
"""


def at_scale() -> None:
    print_header("IEEE-118, a new process", "result")
    for count in (100_000, 1_000_000):
        # A child's peak memory starts at its parent's, so a shell stands between them.
        command = ["sh", "-c", '"$@"; exit', "sh", sys.executable, "-c", _IN_CHUNKS, str(count)]
        print_row(
            f"{count:,} scenarios in chunks of 10,000", subprocess.check_output(command, text=True).strip()
        )
    with tempfile.TemporaryDirectory() as cache:
        first_solve = partial(
            subprocess.run,
            [sys.executable, "-c", _FIRST_SOLVE],
            env={**os.environ, "NUMBA_CACHE_DIR": cache},
            check=True,
        )
        for label in ("start to first answer, compiling", "start to first answer, kernels cached"):
            print_row(label, f"{best_times([first_solve], 1)[0]:.1f} s")
    for command in ("solve", "contingency", "opf", "dispatch"):
        with tempfile.TemporaryDirectory() as cache:
            first, second = (measured_command(command, "ieee118", NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
        print_row(f"`gnn-lse {command}`: compiling, then cached", f"{first:.1f} s, {second:.1f} s")


if __name__ == "__main__":
    parts = {"lightsim": against_lightsim, "others": against_others, "scale": at_scale}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    for part in parser.parse_args().parts or parts:
        parts[part]()
