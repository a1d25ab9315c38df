"""Time a year of RTS-GMLC from its published files to prices and N-1, and check the answers.

python scripts/benchmarks/year.py FOLDER [--times 10]      # ten times the rows need 5 GB of disk

FOLDER holds RTS_GMLC.m and the five DAY_AHEAD_*.csv files of github.com/GridMod/RTS-GMLC.
"""

import argparse
import re
import shutil
import tempfile
from pathlib import Path

import numpy as np
from common import measured_command, print_header, print_row
from pyarrow import csv

PROFILES = {"regional_Load": "area_pd", "wind": "pmax", "pv": "pmax", "rtpv": "pmax", "hydro": "pmax"}
FLOWS = ["pf_mw", "qf_mvar", "pt_mw", "qt_mvar"]


def profiles(source: Path, target: Path, times: int) -> list[str]:
    """The options for copies of the files, with the year repeated under later numbers."""
    options = []
    for name, quantity in PROFILES.items():
        header, *rows = (source / f"DAY_AHEAD_{name}.csv").read_text().splitlines()
        years = (f"{int(row[:4]) + k}{row[4:]}" for k in range(times) for row in rows)
        (path := target / f"{name}.csv").write_text("\n".join([header, *years, ""]))
        options += ["--profile", f"{quantity}={path}"]
    return options


def both(case: Path, options: list[str], folder: Path) -> list[tuple[float, float, float, str]]:
    year, n1 = folder / "year", folder / "n1"
    first = measured_command("opf", case, "--no-pmin", "--out", year, "--report", *options)
    (year / "scenarios.csv").replace(table := folder / "scenarios.csv")
    (year / "branch.csv").replace(folder / "branch.csv")
    shutil.rmtree(year)
    second = measured_command(
        "contingency", case, "--scenarios", table, "--summary-only", "--out", n1, "--report"
    )
    shutil.rmtree(n1)
    return [first, second]


def flows(path: Path) -> np.ndarray:
    """Of the scenarios that have any."""
    table = csv.read_csv(path, convert_options=csv.ConvertOptions(include_columns=FLOWS))
    values = np.column_stack([table[name].to_numpy() for name in FLOWS])
    return values[~np.isnan(values).any(axis=1)]


def show(names: list[str], runs: list[tuple[float, float, float, str]], targets: list[str]) -> None:
    for name, (seconds, cpu, peak, output), target in zip(names, runs, targets, strict=True):
        result = re.search(r"[0-9,]+ of [0-9,]+ \w+ \w+", output)
        print_row(name, result and result[0], f"{seconds:.1f} s", f"{cpu:.1f} s", f"{peak:.0f} MB", target)


def main(source: Path, times: int, folder: Path) -> None:
    case = source / "RTS_GMLC.m"
    published = [
        word for name, q in PROFILES.items() for word in ("--profile", f"{q}={source}/DAY_AHEAD_{name}.csv")
    ]
    both(case, published, folder)  # compiles the kernels
    once = both(case, published, folder)
    measured_command("solve", case, "--scenarios", folder / "scenarios.csv", "--out", folder / "again")
    difference = np.abs(flows(folder / "again" / "branch.csv") - flows(folder / "branch.csv")).max()
    shutil.rmtree(folder / "again")
    audited = measured_command("opf", case, "--no-pmin", "--audit", 50, *published)[3]

    print(f"Solving scenarios.csv again: flows differ by at most {difference:.1e} MW or MVAr")
    print(*re.findall(r"(?m)^(?:Audit|Not optimal|Cause|Largest cause).*", audited), sep="\n")
    print_header("command", "result", "time", "CPU time", "peak memory", "target")
    show(["opf", "contingency"], once, ["8,780 optimal, 15 s, 1 GB", "30 s"])
    if times > 1:
        longer = both(case, profiles(source, folder, times), folder)
        growth = [
            f"in step and flat: {long[0] / short[0]:.1f} times the time, {long[2] / short[2]:.2f} the memory"
            for short, long in zip(once, longer, strict=True)
        ]
        show([f"{name}, {times} times the rows" for name in ("opf", "contingency")], longer, growth)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--times", type=int, default=10, help="how often to repeat the year; 1 skips that")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments.folder, arguments.times, Path(scratch))
