"""`gnn-lse solve`."""

from gnn_lse.cli.options import solver_options
from gnn_lse.memory import collector_paused


def main(argv: list[str]) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    options = solver_options("solve", "Solve a grid, as it stands or for each row of a scenario table.", argv)
    with collector_paused():
        from gnn_lse.cli.session import open_session, print_summary
        from gnn_lse.report.studies.summaries import batch_summary
        from gnn_lse.studies.batch import BatchStudy

    with open_session(options) as session:
        study = session.solver_study(BatchStudy)
        session.run(study)
        session.plot(study.envelope)
        session.write_html_report(study, lines := batch_summary(study))
    print_summary(options, lines)
    return int(bool(study.findings.unsolved))
