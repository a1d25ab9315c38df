"""`gnn-lse solve`."""

from gnn_lse.cli.options import parse_options


def main(argv: list[str]) -> int:
    options = parse_options("solve", "Solve a grid, as it stands or for each row of a scenario table.", argv)
    from gnn_lse.cli.study.batch import solve_all

    return solve_all(options)
