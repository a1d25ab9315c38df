"""`gnn-lse opf`."""

from gnn_lse.cli.options import opf_options


def main(argv: list[str]) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    options = opf_options(argv)
    from gnn_lse.cli.session import open_session, print_summary
    from gnn_lse.opf.solver import OPFEngine
    from gnn_lse.opf.tables import OPTIMUM_TABLES
    from gnn_lse.report.studies.dispatch import opf_summary
    from gnn_lse.studies.opf import OPFStudy

    with open_session(options, "opf", OPTIMUM_TABLES) as session:
        engine = OPFEngine(session.grid, options.model and options.model.absolute(), session.threads)
        study = OPFStudy(
            engine,
            bool(options.out),
            session.elements,
            options.audit or 0,
            options.shed_price,
            options.no_pmin,
        )
        session.run(study)
        engine.warn_of_unfamiliar(study.findings.unfamiliar, study.findings.total)
        session.write_html_report(study, lines := opf_summary(study, study.audit()))
    print_summary(options, lines)
    return int(bool(study.findings.failed))
