"""`gnn-lse contingency`."""

from gnn_lse.cli.options import solver_options


def main(argv: list[str]) -> int:
    about = "Open each branch in turn, in the case or in each row of a scenario table, and rank the outages."
    options = solver_options("contingency", about, argv)
    from gnn_lse.cli.session import open_session, print_report
    from gnn_lse.report.summaries import contingency_summary
    from gnn_lse.studies.contingency import Screening

    with open_session(options) as session:
        study = session.solver_study(Screening)
        session.feed(study.run)
        session.plot(study.envelope)
    print_report(options, contingency_summary(study))
    return int(bool(study.unsolved or study.unsolved_bases))
