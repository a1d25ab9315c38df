"""`OPF` with a learned start beside `OPF` with none, on one thread.

python scripts/benchmarks/learned_start.py train [ROW ...] --rts FOLDER    # at the default budget; it resumes
python scripts/benchmarks/learned_start.py table [ROW ...] --rts FOLDER    # needs an idle machine
python scripts/benchmarks/learned_start.py labels

FOLDER holds RTS_GMLC.m and the DAY_AHEAD_*.csv files of RTS-GMLC. Without it that row is left out.
"""

import argparse
import os
import subprocess
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import best_times, load, pglib_file, print_header, print_row
from opf import answered

import gnn_lse
from gnn_lse.data.opf_sampler import OPFDataSettings, OPFSampler
from gnn_lse.data.settings import TEST
from gnn_lse.evaluation.numbers import number, percent
from gnn_lse.experiments.cases import grid_of
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.model_file import ModelFile
from gnn_lse.io.tables.scenarios import open_scenarios
from gnn_lse.models.opf import OPFGNN
from gnn_lse.tasks.opf.data import WarmStartLabeller

RUNS = Path("outputs/start-benchmark")
MODELS = ("gnn_opf", "mlp_opf")
LOADS = "data.level_range=[0.8,1.1]"
# the case, how many scenarios are timed, and training's overrides
ROWS = {
    "118": ("case118_ieee", 2000, [LOADS]),
    "500": ("case500_goc", 400, [LOADS]),
    "2000": ("case2000_goc", 128, [LOADS]),
    "118-costs": ("case118_ieee", 2000, [LOADS, "data.cost_range=[0.7,1.3]", "data.variable_share=0.25"]),
    "118-unseen": ("case118_ieee", 2000, [LOADS, "data.outage_shares=[0.5,0.5,0]"]),
    "rts": ("RTS_GMLC", 8784, [f"data.path={RUNS / 'year.parquet'}", "data.split=[0.7,0.05,0.25]"]),
}
STREAM = [2, 7]  # none that training or its own evaluation draws


def write_year(folder: Path) -> None:
    """The published profiles as one scenario table, with no PMIN."""
    profiles = [("area_pd", folder / "DAY_AHEAD_regional_Load.csv")]
    profiles += [("pmax", folder / f"DAY_AHEAD_{kind}.csv") for kind in ("wind", "pv", "rtpv", "hydro")]
    grid, chunks = open_scenarios(gnn_lse.load_case(folder / "RTS_GMLC.m"), 10_000, None, profiles)
    year = Scenarios.stacked([chunk.scenarios for chunk in chunks])
    units = np.flatnonzero(grid.to_ppc()["gen"][:, 7] > 0)
    columns = {
        f"{name}_{bus}": getattr(year, name)[:, k]
        for name in ("pd", "qd")
        for k, bus in enumerate(grid.bus_ids)
    }
    columns |= {f"pmax_{k + 1}": year.pmax[:, k] for k in units} | {
        f"pmin_{k + 1}": np.zeros(len(year)) for k in units
    }
    RUNS.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), RUNS / "year.parquet")


def train(rows: list[str], options: argparse.Namespace) -> None:
    if "rts" in rows and not (RUNS / "year.parquet").exists():
        write_year(options.rts)
    for row in rows:
        case, _, overrides = ROWS[row]
        path = options.rts / f"{case}.m" if row == "rts" else pglib_file(f"pglib_opf_{case}")
        for model in options.models:
            command = ["gnn-lse", "train", "case=file", f"case.path={path}", f"model={model}", *overrides]
            command += ["evaluation.suites=test", "evaluation.pypower_scenarios=1", "data.workers=1"]
            command.append(f"hydra.run.dir={RUNS / row / model}")
            subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


def _scenarios(row: str, config: dict[str, Any], grid: gnn_lse.Grid) -> dict[str, Any]:
    sampler, count = OPFSampler(grid, OPFDataSettings(**config["data"])), ROWS[row][1]
    if row == "rts":
        drawn = sampler.part(TEST, count)
    else:
        drawn = sampler.draw(count, STREAM, [0, 1] if row == "118-unseen" else [1], "unseen")
    given = {name: getattr(drawn, name) for name in ("pd", "qd", "pmin", "pmax", "cost_scale")}
    return given | {"outages": drawn.outages if (drawn.outages >= 0).any() else None}


def table(rows: list[str], options: argparse.Namespace) -> None:
    print_header(
        "scenarios", "start", "optimal", "iterations", "µs", "times faster", "other cost", "worst mismatch",
        "training, CPU s", "repaid after",
    )  # fmt: skip
    for row in rows:
        files = {model: RUNS / row / model for model in options.models}
        origins = {model: ModelFile.read(path).provenance for model, path in files.items()}
        grid = grid_of(config := origins[options.models[0]]["config"])
        scenarios, starts = _scenarios(row, config, grid), {"cold": None} | files
        calls = [partial(answered, gnn_lse.OPF(grid, path, threads=1), scenarios) for path in starts.values()]
        cold, *_ = answers = [call() for call in calls]
        seconds = np.divide(best_times(calls, 5, seconds=12), len(cold))
        for name, best, each in zip(starts, answers, seconds, strict=True):
            if (cold.optimal & ~best.optimal).any():
                raise SystemExit(f"{row}, {name}: a scenario is optimal only without the model")
            cells = [row * (name == "cold"), name, percent(best.optimal.mean())]
            cells += [number(best.iterations[best.optimal].mean()), number(1e6 * each)]
            mismatch, trained = (
                number(np.nanmax(best.flow.mismatch)),
                origins.get(name, {}).get("train_cpu_seconds"),
            )
            if trained is None:
                print_row(*cells, "", "", mismatch, "", "")
                continue
            other = percent((abs(best.cost / cold.cost - 1) > 1e-5).mean())
            repaid = number(trained / (seconds[0] - each))
            print_row(*cells, f"**{seconds[0] / each:.2f}**", other, mismatch, f"{trained:.0f}", repaid)


def labels(*_: object) -> None:
    print_header("case", "labels a second, on one thread")
    for row in ("118", "500", "2000"):
        case, count, _ = ROWS[row]
        grid = load(f"pglib_opf_{case}")
        sampler = OPFSampler(
            grid, OPFDataSettings(count, load_range=[0.85, 1.15], level_range=[0.8, 1.1], workers=1)
        )
        labeller, scenarios = WarmStartLabeller(OPFGNN(grid).layout, sampler), sampler.part(TEST, count)
        print_row(case, number(count / best_times([partial(labeller.examples, scenarios)], 2)[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", choices=("train", "table", "labels"))
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(ROWS)}; all by default")
    parser.add_argument("--rts", metavar="FOLDER", type=Path)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", gnn_lse.GridWarning)
    rows = given.rows or [row for row in ROWS if row != "rts" or given.rts]
    {"train": train, "table": table, "labels": labels}[given.part](rows, given)
