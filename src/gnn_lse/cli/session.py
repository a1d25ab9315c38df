"""One run of a study from the command line: its grid, table, progress bar and output."""

import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from gnn_lse.errors import InputError
from gnn_lse.files import locked
from gnn_lse.grid.grid import Grid
from gnn_lse.io.cases.load import load_case
from gnn_lse.io.own_files import FIGURES, is_own_file, is_report_page, require_own_or_absent
from gnn_lse.io.results import ResultWriter, result_folder
from gnn_lse.io.tables.reader import is_workbook
from gnn_lse.io.tables.scenarios import ScenarioChunk, open_scenarios
from gnn_lse.powerflow.results.tables import ELEMENT_TABLES
from gnn_lse.powerflow.solver import Solver
from gnn_lse.studies.digest import SummaryDigest
from gnn_lse.studies.envelope import Envelope
from gnn_lse.studies.jobs import ParallelStudy, run_study, solver_threads
from gnn_lse.studies.study import PowerFlowStudy, chunk_rows

# A table of scenarios is known by the causes beside it, so those arrive before it and go after it.
_TABLES = (
    "summary",
    "violations",
    "bus",
    "branch",
    "gen",
    "outage_limits",
    "outage_splits",
    "scenarios",
    "causes",
)
_REPORT = "report.html"
_Study = TypeVar("_Study", bound=PowerFlowStudy)


class Session:
    """Get one from `open_session`."""

    def __init__(
        self,
        options: Namespace,
        grid: Grid,
        chunks: Iterator[ScenarioChunk],
        writer: ResultWriter | None,
        bar: tqdm,
    ) -> None:
        self.grid = grid
        self._chunks = chunks
        self.threads = solver_threads(options.threads, options.scheduler)
        self.elements = bool(options.out) and not options.summary_only
        self._options = options
        self._bar = bar
        self._writer = writer
        self._digest = SummaryDigest()

    def solver_study(self, kind: Callable[..., _Study], *arguments: Any) -> _Study:
        """Build a study of class `kind` with a `Solver`, the command's options and any more `arguments`."""
        options = self._options
        solver = Solver(self.grid, options.model, self.threads)
        return kind(
            solver,
            self.elements,
            *arguments,
            tol=options.tol,
            q_limits=options.q_rule or options.q_limits,
            slack=options.slack,
        )

    def run(self, study: ParallelStudy) -> None:
        """Solve all scenarios: give `study` the table chunk by chunk, and write the rows that it returns."""
        digested = self._options.report and isinstance(study, PowerFlowStudy)
        with closing(run_study(study, self._chunks, self._options.scheduler)) as results:
            for ready, share in results:
                for rows in ready:
                    if self._writer and self._options.out:
                        labels = self._writer.labels(rows.labels)
                        scenario = pa.DictionaryArray.from_arrays(rows.which.astype(np.int32), labels)
                        self._writer.append(rows.table, {"scenario": scenario, **rows.columns})
                    if digested and rows.table == "summary":
                        self._digest.add(rows)
                self.progress(share)

    def progress(self, share: float) -> None:
        self._bar.update(min(share, 1.0) - self._bar.n)

    def plot(self, envelope: Envelope) -> None:
        if self._writer and self._options.plot:
            from gnn_lse.report.studies.figures import save_figures

            save_figures(self.grid, envelope, *(self._writer.scratch / name for name in FIGURES))

    def write_html_report(self, study: Any, lines: list[str]) -> None:
        if self._writer and self._options.report:
            if isinstance(study, PowerFlowStudy):
                from gnn_lse.report.studies.page import study_page

                page = study_page(study, self._digest, lines, vars(self._options))
            else:
                from gnn_lse.report.studies.opf_page import opf_page

                page = opf_page(study, lines, vars(self._options))
            (self._writer.scratch / _REPORT).write_text(page, encoding="utf-8", errors="replace")


@contextmanager
def open_session(options: Namespace, use: str = "flow", more_tables: Sequence[str] = ()) -> Iterator[Session]:
    """Open a session. Its results and figures appear when the block ends without error.

    Args:
        options: The command's parsed arguments.
        use: What the scenarios are for, as in `open_scenarios`.
        more_tables: The tables that the command writes beside the summary and those of the elements.
    """
    grid = load_case(options.case)
    folder = options.out or Path()
    tables = [table for table in (options.scenarios, *(path for _, path in options.profile)) if table]
    read = {os.path.realpath(table): table for table in (*tables, getattr(options, "list", None)) if table}
    written = [folder / name for name in _files_written(options, more_tables)]
    for path in written:
        if table := read.get(os.path.realpath(path)):
            raise InputError(f"{table}: the results would replace this table; choose another --out.")
    if written:
        with locked(folder):  # another run may be replacing these files
            require_own_or_absent(written, "choose another --out.")

    names = [*(f"{table}.{options.format}" for table in _TABLES), _REPORT] if options.out else []
    names += [*FIGURES, *([_REPORT] if options.report and not options.out else [])]
    # An optimum's scenarios that this run reads stay, and so do the causes that show whose they are.
    is_optimum_read = os.path.realpath(folder / f"scenarios.{options.format}") in read

    def may_remove(path: Path) -> bool:
        is_read = os.path.realpath(path) in read or (is_optimum_read and path.stem == "causes")
        is_other_report = path not in written and is_report_page(path)  # it belongs to training runs
        return not is_read and not is_other_report and is_own_file(path)

    sheet = None if list_sheet(options) else options.sheet
    grid, chunks = open_scenarios(
        grid,
        chunk_rows(grid),
        options.scenarios,
        options.profile,
        encoding=options.encoding,
        sheet=sheet,
        use=use,
    )
    with ExitStack() as stack:
        stack.enter_context(_termination_as_interrupt())
        writer = None
        if options.out or options.plot:
            writer = stack.enter_context(result_folder(folder, options.format, names, may_remove))
        layout = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
        bar = stack.enter_context(
            closing(tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None))
        )
        yield Session(options, grid, chunks, writer, bar)


def list_sheet(options: Namespace) -> str | None:
    """`--sheet` is of the list of outages, where that is the only workbook."""
    others = (options.scenarios, *(path for _, path in options.profile))
    listed = options.sheet is not None and getattr(options, "list", None) and is_workbook(options.list)
    return options.sheet if listed and not any(path and is_workbook(path) for path in others) else None


def _files_written(options: Namespace, more_tables: Sequence[str]) -> list[str]:
    tables = (
        ["summary", *more_tables, *(() if options.summary_only else ELEMENT_TABLES)] if options.out else []
    )
    names = [f"{table}.{options.format}" for table in tables]
    return [*names, *(FIGURES if options.plot else ()), *([_REPORT] if options.report else [])]


def print_summary(options: Namespace, lines: list[str]) -> None:
    """Print the summary's `lines`, and then where the files that `options` asked for are."""
    if options.out:
        lines = [*lines, f"Results are in {options.out}"]
    elif options.plot:
        lines = [*lines, f"Saved {' and '.join(FIGURES)}"]
    # Labels are users' text: they may hold control codes, or letters that the console lacks.
    text = "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """So that a scheduler's SIGTERM, like Ctrl-C, removes the unfinished files."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            usual = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, usual)
        yield
