"""`gnn-lse contingency`."""

from gnn_lse.cli.options import parse_options


def main(argv: list[str]) -> int:
    about = "Open each branch in turn, in the case or in each row of a scenario table, and rank the outages."
    options = parse_options("contingency", about, argv)
    from gnn_lse.cli.study.outages import rank_outages

    return rank_outages(options)
