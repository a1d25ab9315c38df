"""`gnn-lse dispatch`."""

from pathlib import Path

from gnn_lse.cli.options import dispatch_options
from gnn_lse.memory import collector_paused


def main(argv: list[str]) -> int:
    """Run the command with the arguments `argv`, and return its exit status."""
    options = dispatch_options(argv)
    with collector_paused():
        from gnn_lse.cli.session import open_session, print_summary
        from gnn_lse.opf.approximate.dispatcher import DispatchEngine
        from gnn_lse.report.studies.dispatch import dispatch_summary
        from gnn_lse.studies.dispatch import DispatchStudy

    with open_session(options, "dispatch") as session:
        engine = DispatchEngine(
            session.grid, None if options.model is None else Path(options.model), options.threads
        )
        study = DispatchStudy(engine, session.elements, options.audit or 0)
        session.run(study)
        engine.warn_of_unfamiliar(study.findings.unfamiliar, study.findings.total)
        gaps = study.audit()
    print_summary(options, dispatch_summary(study, gaps))
    return int(bool(study.findings.failed))
