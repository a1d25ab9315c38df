"""The options that `solve` and `contingency` share. Imports nothing heavy, so help is immediate."""

import argparse
import math
from pathlib import Path


def parse_options(command: str, description: str, argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog=f"gnn-lse {command}",
        description=description,
        epilog="Exit status: 0 all solved, 1 some not solved (the rest are written), 2 bad input.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("case", metavar="CASE", help="a bundled grid such as ieee118, or a .m, .mat, .raw or .json file")
    add(
        "--scenarios",
        metavar="FILE",
        type=Path,
        help="a CSV, xlsx or Parquet table with one row per scenario and any of the columns "
        "scenario, load_scale, pd_<bus>, qd_<bus>, pg_<n>, vg_<n> and outages",
    )
    add(
        "--model", metavar="FILE", help="start from a trained model's prediction: its file, or a bundled name"
    )
    add("--q-limits", action="store_true", help="hold generators within their reactive limits")
    add(
        "--tol",
        metavar="X",
        type=_tolerance,
        default=1e-8,
        help="largest power mismatch, p.u. (default 1e-8)",
    )
    add("--threads", metavar="N", type=_count, help="solver threads (default: every core)")
    add("--out", metavar="DIR", type=Path, help="write result tables here, replacing an earlier result")
    add("--format", choices=("csv", "parquet"), type=str.lower, help="of the result tables (default csv)")
    add("--summary-only", action="store_true", help="leave out the bus, branch and gen tables")
    add("--plot", action="store_true", help="save voltage and loading figures in DIR, or else here")
    options = parser.parse_args(argv)
    if options.format and not options.out:
        parser.error("--format needs --out DIR")
    options.format = options.format or "csv"
    return options


def _tolerance(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)
