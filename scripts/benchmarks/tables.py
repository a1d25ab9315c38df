"""Time `gnn-lse solve` from a CSV of 15-minute loads on IEEE-118 to Parquet results.

python scripts/benchmarks/tables.py [YEARS ...]      # default 1 and 10; ten years need 6 GB of disk
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from common import load, measured_command, print_header, print_row, random_loads
from pyarrow import csv, parquet

ROWS_PER_YEAR = 35_040


def measure(years: int, folder: Path) -> None:
    grid = load("ieee118")
    stamps = np.datetime64("2026-01-01T00:00") + 15 * np.arange(ROWS_PER_YEAR)
    columns = {"scenario": stamps.astype(str)}
    for name, table in random_loads(grid, ROWS_PER_YEAR, 0.8, 1.2).items():
        columns |= {f"{name}_{bus}": column for bus, column in zip(grid.bus_ids, table.T, strict=True)}
    source = folder / "loads.csv"
    csv.write_csv(pa.concat_tables([pa.table(columns)] * years), source)

    measured_command("solve", "ieee118")  # compiles the kernels
    options = ("--scenarios", source, "--format", "parquet", "--out", folder / "results")
    seconds, _, peak, _ = measured_command("solve", "ieee118", *options)
    mismatch = parquet.read_table(folder / "results" / "summary.parquet")["mismatch"].to_numpy()
    size = f"{source.stat().st_size / 1e6:,.0f} MB"
    print_row(f"{len(mismatch):,}", size, f"{seconds:.1f} s", f"{peak:.0f} MB", f"{mismatch.max():.2e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("years", nargs="*", type=int, default=[1, 10])
    print_header("rows", "CSV", "time", "peak memory", "worst mismatch")
    for count in parser.parse_args().years:
        with tempfile.TemporaryDirectory() as scratch:
            measure(count, Path(scratch))
