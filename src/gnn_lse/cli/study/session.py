"""One run of `solve` or `contingency`: its grid, solver, table, progress bar and output."""

import os
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from tqdm import tqdm

from gnn_lse.api import Solver
from gnn_lse.arrays import Array
from gnn_lse.cli.study.columns import element_tables
from gnn_lse.cli.study.envelope import Envelope
from gnn_lse.errors import InputError
from gnn_lse.grid.grid import Grid
from gnn_lse.grid.scenarios import Scenarios
from gnn_lse.io.cases import load_case
from gnn_lse.io.results import ResultWriter, result_folder
from gnn_lse.io.tables.reader import Chunk, read_scenarios
from gnn_lse.solvers.result import Result

_ELEMENTS_PER_CHUNK = 500_000  # scenarios x (buses + generators + branches); sets the memory used
_MOST_ROWS_PER_CHUNK = 20_000
_TABLES = ("summary", "violations", "bus", "branch", "gen")
_FIGURES = ("voltage_profile.png", "branch_loading.png")


class Session:
    """Get one from `open_session`."""

    def __init__(self, options: Namespace, grid: Grid, writer: ResultWriter | None, bar: tqdm) -> None:
        self.grid = grid
        self.envelope = Envelope(grid)
        elements = len(grid.pd) + len(grid.pg) + len(grid.rating)
        self.chunk_rows = min(max(_ELEMENTS_PER_CHUNK // elements, 8), _MOST_ROWS_PER_CHUNK)
        self._options, self._bar = options, bar
        self._writer = writer if options.out else None
        self._solver = Solver(grid, options.model, options.threads)

    def chunks(self) -> Iterator[Chunk]:
        if self._options.scenarios is None:
            yield Chunk(["base"], Scenarios.of(self.grid), 1.0)
        else:
            yield from read_scenarios(self._options.scenarios, self.grid, self.chunk_rows)

    def solve(self, scenarios: Scenarios) -> Result:
        opened = [[row for row in rows if row >= 0] for rows in scenarios.outages.tolist()]
        return self._solver.solve(
            scenarios.pd,
            scenarios.qd,
            scenarios.pg,
            scenarios.vg,
            opened,
            tol=self._options.tol,
            q_limits=self._options.q_limits,
        )

    def progress(self, share: float) -> None:
        self._bar.update(min(share, 1.0) - self._bar.n)

    def write(self, name: str, labels: list[str], which: Array, columns: Mapping[str, Any]) -> None:
        """Append rows to a table; `which` gives the position of each row's label."""
        if self._writer:
            scenario = pa.DictionaryArray.from_arrays(which.astype(np.int32), self._writer.labels(labels))
            self._writer.append(name, {"scenario": scenario, **columns})

    def write_elements(self, labels: list[str], scenarios: Scenarios, result: Result, **keys: Array) -> None:
        """The bus, branch and gen tables. `keys` are further columns that tell the scenarios apart."""
        if self._writer and not self._options.summary_only:
            for name, columns in element_tables(self.grid, scenarios, result).items():
                shape = (len(result), np.shape(columns[name])[-1])
                which = np.repeat(np.arange(shape[0]), shape[1])
                flat = {key: np.broadcast_to(values, shape).ravel() for key, values in columns.items()}
                self.write(name, labels, which, {key: values[which] for key, values in keys.items()} | flat)


@contextmanager
def open_session(options: Namespace) -> Iterator[Session]:
    """Results and figures appear when the block ends without error."""
    grid = load_case(options.case)
    folder = options.out or Path()
    names = [*(f"{table}.{options.format}" for table in _TABLES if options.out), *_FIGURES]
    if options.scenarios and os.path.realpath(options.scenarios) in [
        os.path.realpath(folder / n) for n in names
    ]:
        raise InputError(f"{options.scenarios}: the results would replace this table; choose another --out.")
    with ExitStack() as stack:
        stack.enter_context(_termination_as_interrupt())
        writer = None
        if options.out or options.plot:
            writer = stack.enter_context(result_folder(folder, options.format, names))
        layout = "{percentage:3.0f}% |{bar}| {elapsed}, {remaining} left"
        bar = stack.enter_context(
            closing(tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None))
        )
        session = Session(options, grid, writer, bar)
        yield session
        if writer and options.plot:
            from gnn_lse.cli.study.figures import save_figures

            save_figures(grid, session.envelope, *(writer.scratch / name for name in _FIGURES))


def print_report(options: Namespace, lines: list[str]) -> None:
    if options.out:
        lines = [*lines, f"Results are in {options.out}"]
    elif options.plot:
        lines = [*lines, f"Saved {' and '.join(_FIGURES)}"]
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
