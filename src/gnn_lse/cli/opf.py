"""`gnn-lse opf`."""

from gnn_lse.cli.options import SECURITY_OPTIONS, opf_options
from gnn_lse.memory import collector_paused


def main(argv: list[str]) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    options = opf_options(argv)
    with collector_paused():
        from gnn_lse.cli.session import list_sheet, open_session, print_summary
        from gnn_lse.opf.secure.settings import Security, security_rules
        from gnn_lse.opf.solver import OPFEngine
        from gnn_lse.opf.tables import OPTIMUM_TABLES, SECURITY_TABLES
        from gnn_lse.powerflow.outage_list import read_outages
        from gnn_lse.report.studies.dispatch import opf_summary
        from gnn_lse.studies.opf import OPFStudy

    with open_session(options, "opf", OPTIMUM_TABLES + SECURITY_TABLES * options.secure) as session:
        rules = None
        if options.secure:
            given = {
                name: value for name in SECURITY_OPTIONS if (value := getattr(options, name)) is not None
            }
            listed = options.list and read_outages(
                options.list, session.grid, options.encoding, list_sheet(options)
            )
            rules = security_rules(session.grid, Security(**given), listed)
        engine = OPFEngine(session.grid, options.model and options.model.absolute(), session.threads)
        study = OPFStudy(
            engine,
            bool(options.out),
            session.elements,
            options.audit or 0,
            options.shed_price,
            options.no_pmin,
            rules,
        )
        session.run(study)
        engine.warn_of_unfamiliar(study.findings.unfamiliar, study.findings.total)
        session.write_html_report(study, lines := opf_summary(study, study.audit()))
    print_summary(options, lines)
    security = study.findings.security
    return int(bool(study.findings.failed or (security and security.insecure)))
