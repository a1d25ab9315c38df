"""The options of the commands that run a study. Imports nothing heavy, so help is immediate."""

import argparse
import math
import os
from pathlib import Path
from typing import Any

_LOADS = "scenario, load_scale, pd_<bus>, qd_<bus>, pd_area_<n>, pd_zone_<n>"
_LIMITS = "pmin_<gen>, pmax_<gen>, rating_<branch>"
SECURITY_OPTIONS = ("elements", "rating", "voltage_band", "slack", "penalty")  # as in `Security`


def solver_options(command: str, description: str, argv: list[str]) -> argparse.Namespace:
    """Parse the arguments `argv` of `command`, "solve" or "contingency". `description` opens its help."""
    columns = f"{_LOADS}, pg_<gen>, vg_<gen>, {_LIMITS}, outages and gen_outages"
    parser = _parser(command, description, "solved", columns)
    add = parser.add_argument
    add(
        "--model", metavar="FILE", help="start from a trained model's prediction: its file, or a bundled name"
    )
    add("--q-limits", action="store_true", help="hold generators within their reactive limits")
    add(
        "--q-rule",
        choices=("one-way", "two-way"),
        help="implies --q-limits: MATPOWER's rule (default), or one that releases too",
    )
    _add_slack_option(parser, "single")
    add(
        "--tol",
        metavar="X",
        type=_tolerance,
        default=1e-8,
        help="largest power mismatch, p.u. (default 1e-8)",
    )
    add("--plot", action="store_true", help="save voltage and loading figures in DIR, or else here")
    _add_study_options(parser)
    if command == "contingency":
        _add_outage_options(parser, "A")
        add("--depth", type=int, choices=(1, 2), help="2 takes out every pair (default 1)")
    options = _parsed(parser, argv)
    if command == "contingency" and options.list and (options.elements or options.depth):
        parser.error("--list replaces --elements and --depth")
    return options


def _add_study_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--report", action="store_true", help="write report.html, one self-contained page, into DIR")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster, which must be one that you trust")


def _add_slack_option(parser: Any, default: str | None) -> None:
    about = "share the imbalance by scheduled output or by PMAX"
    parser.add_argument("--slack", choices=("single", "pg", "pmax"), default=default, help=about)


def _add_outage_options(parser: Any, rating: str | None) -> None:
    add = parser.add_argument
    add("--elements", metavar="branch,gen", type=str.lower, help="what to take out (default branch)")
    add("--list", metavar="FILE", type=Path, help="a PSS/E .con file, or a table of outages and gen_outages")
    add(
        "--rating", choices=("A", "B", "C"), type=str.upper, default=rating, help="that holds after an outage"
    )
    add("--voltage-band", metavar="LOW,HIGH", type=_band, help="the p.u. limits that hold after an outage")


def dispatch_options(argv: list[str]) -> argparse.Namespace:
    """Parse the arguments `argv` of `gnn-lse dispatch`."""
    about = "Find a low-cost dispatch within every limit, for the case or each row of a scenario table."
    parser = _parser("dispatch", about, "feasible", f"{_LOADS} and outages")
    model = "a dispatch model trained for this grid; without one IPOPT solves all, and `opf` is far faster"
    parser.add_argument("--model", metavar="FILE", help=model)
    return _audited(parser, argv)


def opf_options(argv: list[str]) -> argparse.Namespace:
    """Parse the arguments `argv` of `gnn-lse opf`."""
    about = "Find the least-cost dispatch and its prices, for the case or each row of a scenario table."
    parser = _parser(
        "opf", about, "optimal", f"{_LOADS}, {_LIMITS}, cost_scale_<gen>, outages and gen_outages"
    )
    add = parser.add_argument
    add(
        "--model",
        metavar="FILE",
        type=Path,
        help="start from the prediction of a model trained for this grid",
    )
    add("--shed-price", metavar="X", type=_price, help="let load be shed at this price per MWh")
    add("--no-pmin", action="store_true", help="let every unit go down to 0 MW")
    _add_study_options(parser)

    group = parser.add_argument_group(
        "secure dispatch", "The exit status is 1 if any scenario is not secure."
    )
    group.add_argument("--secure", action="store_true", help="keep every limit after any one outage too")
    _add_outage_options(group, None)
    _add_slack_option(group, None)
    penalty = "the cost per hour of each MVA of overload after an outage (default 1000)"
    group.add_argument("--penalty", metavar="X", type=_tolerance, help=penalty)
    options = _audited(parser, argv)
    for name in ("list", *SECURITY_OPTIONS):
        if getattr(options, name) is not None and not options.secure:
            parser.error(f"--{name.replace('_', '-')} needs --secure")
    if options.list and options.elements:
        parser.error("--list replaces --elements")
    return options


def _audited(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    audit = "solve N random scenarios again with IPOPT, and print the gap"
    parser.add_argument("--audit", metavar="N", type=_count, help=audit)
    parser.set_defaults(plot=False, report=False, scheduler=None)
    return _parsed(parser, argv)


def _parser(command: str, description: str, success: str, columns: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"gnn-lse {command}",
        description=description,
        epilog=f"Exit status: 0 all {success}, 1 some not {success} (the rest are written), 2 bad input.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "case",
        metavar="CASE",
        help="a bundled grid such as ieee118, a .m, .mat, .raw or .json file, or a data set",
    )
    table = f"a data set, or a CSV, xlsx or Parquet table with a row per scenario and any of {columns}"
    add("--scenarios", metavar="FILE", type=Path, help=table)
    add(
        "--profile",
        metavar="QUANTITY=FILE",
        type=_profile,
        action="append",
        default=[],
        help="a table of labels and a column for each element, by number or name; repeat it for more. "
        "QUANTITY is pd, qd, area_pd, zone_pd, pg, vg, pmin, pmax, cost_scale or rating",
    )
    add("--sheet", metavar="NAME", help="of a workbook (default: the first that holds a table)")
    add("--encoding", metavar="NAME", help="of a CSV table, such as cp1251 (default: detected)")
    add("--threads", metavar="N", type=_count, help="solver threads (default: every core)")
    add("--out", metavar="DIR", type=Path, help="write result tables here, replacing an earlier result")
    add("--format", choices=("csv", "parquet"), type=str.lower, help="of the result tables (default csv)")
    add("--summary-only", action="store_true", help="leave out the bus, branch and gen tables")
    return parser


def _parsed(parser: argparse.ArgumentParser, argv: list[str]) -> argparse.Namespace:
    options = parser.parse_args(argv)
    if options.format and not options.out:
        parser.error("--format needs --out DIR")
    if options.report and not options.out:
        parser.error("--report needs --out DIR")
    options.format = options.format or "csv"
    return options


def _profile(text: str) -> tuple[str, Path]:
    quantity, _, file = text.partition("=")
    if not file:
        raise argparse.ArgumentTypeError(f"{text!r} is not QUANTITY=FILE, such as pmax=wind.csv")
    # A shell leaves a tilde alone after the equals sign.
    return quantity.strip().lower(), Path(os.path.expanduser(file))


def _tolerance(text: str) -> float:
    if 0 < _number(text) < math.inf:
        return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")


def _price(text: str) -> float:
    if 0 <= _number(text) < math.inf:
        return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a number, 0 or more")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _band(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not two numbers, such as 0.9,1.1") from None
    return low, high


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 1 or more")
    return int(text)
