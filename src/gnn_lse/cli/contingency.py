"""`gnn-lse contingency`."""

from gnn_lse.cli.options import solver_options
from gnn_lse.memory import collector_paused


def main(argv: list[str]) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    about = "Try each outage, in the case or in each row of a scenario table, and rank them."
    options = solver_options("contingency", about, argv)
    with collector_paused():
        from gnn_lse.cli.session import list_sheet, open_session, print_summary
        from gnn_lse.powerflow.outage_list import every_outage, read_outages
        from gnn_lse.report.studies.summaries import contingency_summary
        from gnn_lse.studies.api import build_contingency_study

    with open_session(options, more_tables=["violations"]) as session:
        if options.list:
            outages = read_outages(options.list, session.grid, options.encoding, list_sheet(options))
        else:
            outages = every_outage(
                session.grid, options.elements or "branch", options.depth or 1, session.elements
            )
        study = session.solver_study(
            build_contingency_study, outages, options.rating, options.voltage_band, session.threads
        )
        session.run(study)
        session.plot(study.envelope)
        session.write_html_report(study, lines := contingency_summary(study))
    print_summary(options, lines)
    return int(bool(study.findings.unsolved or study.findings.unsolved_bases))
