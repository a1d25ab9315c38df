"""`gnn-lse report`: tables and figures for every run under some folders."""

import argparse
import sys
from pathlib import Path


def main(argv: list[str]) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="gnn-lse report",
        description="Compare runs. Writes report.html, results.csv and report-files/ into the first folder.",
    )
    parser.add_argument("folders", metavar="DIR", nargs="+", type=Path, help="a run, a sweep, or a parent")
    folders = parser.parse_args(argv).folders

    from gnn_lse.report.runs.page import write_report  # Matplotlib takes a second to import

    groups, problems = write_report(folders)
    for problem in problems:
        print(f"{problem.state}: {problem.folder}: {problem.cause}", file=sys.stderr)
    runs = sum(len(group.runs) for group in groups)
    print(f"{runs} finished run(s) in {len(groups)} group(s): {folders[0] / 'report.html'}")
    return 0
