"""PSS/E's contingency description files, `.con`: powerio parses them, and their elements are found here.

powerio's own lookup needs its own network, which a `Grid` does not keep.
"""

import io
import json
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gnn_lse.arrays import Array
from gnn_lse.errors import GridWarning, InputError
from gnn_lse.grid.columns import Branch, Gen
from gnn_lse.grid.grid import Grid, file_ids_of, switching_of, tables_of
from gnn_lse.io import size_limits
from gnn_lse.io.text import checked_encoding, encoding_of, require_file

_START_CHARACTERS = 2**16
_MOST_NAMED = 20
_NO_STATEMENT = re.compile(r"\s*($|[/!#]|COM(\s|$))", re.IGNORECASE)
_CASE_START = re.compile(r"^\s*CONTINGENCY\s", re.IGNORECASE | re.MULTILINE)
_END = re.compile(r"^\s*END\s*(/.*)?$", re.IGNORECASE | re.MULTILINE)
_NOT_UNDERSTOOD = "it is not understood; use OPEN BRANCH, REMOVE UNIT or DISCONNECT BUS, with bus numbers"


class Contingency(NamedTuple):
    """One named outage of a list, as zero-based rows."""

    name: str
    branches: list[int]
    gens: list[int]


class _NotApplied(Exception):
    """A statement is not understood, or names an element that the grid lacks."""


def is_con_file(path: Path, encoding: str | None) -> bool:
    """Tell whether the list of outages at `path` is in PSS/E's format, and not a table."""
    start = _text(path, encoding, _START_CHARACTERS)
    if _CASE_START.search(start) and _END.search(start):
        return True
    return path.suffix.lower() == ".con" and (bool(_END.search(start)) or "outages" not in start.lower())


def read_con_file(path: Path, grid: Grid, encoding: str | None) -> list[Contingency]:
    """Read the contingencies at `path`, and find their elements in `grid`.

    A part of a contingency would be another outage. So one with a statement that cannot be applied is left
    out whole, and a warning names the statement.

    Raises:
        InputError: If the file is malformed, or no contingency is left.
    """
    if path.stat().st_size > size_limits.CASE_BYTES:
        raise InputError(f"{path}: larger than the limit of {size_limits.CASE_BYTES // 2**20} MB.")
    text = _text(path, encoding)
    parsed = _parse(text, path)
    cases = parsed.get("cases", [])
    lines = text.split("\n")
    statements = iter([(n, line.strip()) for n, line in enumerate(lines, 1) if not _NO_STATEMENT.match(line)])
    elements = _PsseElements(grid)
    found = []
    problems = _unread_statements(parsed)
    for case in cases:
        contingency = Contingency(case["name"], [], [])
        own_problems = [] if case.get("actions") else [f"{case['name'][:40]!r} lists no outage"]
        for action, (number, line) in _with_lines(case, statements):
            try:
                elements.take_out(action, contingency)
            except _NotApplied as error:
                own_problems.append(f"line {number}, {line[:80]!r}, in {case['name'][:40]!r}: {error}")
        problems += own_problems
        if not own_problems:
            found.append(contingency)

    listed = "".join(f"\n  {problem}" for problem in problems[:_MOST_NAMED])
    if len(problems) > _MOST_NAMED:
        listed += f"\n  and {len(problems) - _MOST_NAMED:,} more"
    if not found:
        raise InputError(f"{path}: this PSS/E contingency list has no outage that can be solved.{listed}")
    if problems:
        left_out = f"{len(cases) - len(found):,} of its {len(cases):,} contingencies are left out"
        message = f"{path}: part of this PSS/E list is not applied, and {left_out}.{listed}"
        warnings.warn(message, GridWarning, stacklevel=2)
    return found


def _text(path: Path, encoding: str | None, most: int = -1) -> str:
    require_file(path)
    with path.open(encoding=checked_encoding(encoding or encoding_of(path)), errors="replace") as file:
        return file.read(most).lstrip("\ufeff").rstrip("\x1a").replace("\xa0", " ")


def _parse(text: str, path: Path) -> dict[str, Any]:
    import powerio  # a list that is a table does not need it

    try:
        module = powerio.parse(io.StringIO(text), format="psse-con")
        return json.loads(powerio.serialize(module).text or "")["value"]["data"]
    except (powerio.PowerIOError, UnicodeError) as error:
        cause = re.sub(r"^[A-Z_.]+: (psse contingency read error: )?", "", str(error))
        raise InputError(f"{path}: not a valid PSS/E contingency list: {cause}.") from None


def _unread_statements(parsed: dict[str, Any]) -> list[str]:
    """Name the statements that stand outside any contingency."""
    problems = [
        f"{rule['order'].upper()} {rule['target'].upper()} IN SUBSYSTEM {rule['subsystem'][:40]!r}: "
        "subsystems are not read; without --list, every branch or unit is tried"
        for rule in parsed.get("automatic", [])
    ]
    for statement in parsed.get("retained", []):
        if statement["text"].upper() not in ("BUSNUMBERS", "END"):  # they change nothing
            cause = "it follows the file's last END" if statement["after_end"] else "it is not understood"
            problems.append(f"line {statement['line']}, {statement['text'][:80]!r}: {cause}")
    return problems


def _with_lines(
    case: dict[str, Any], statements: Iterator[tuple[int, str]]
) -> Iterator[tuple[dict[str, Any], tuple[int, str]]]:
    """Pair each of a case's actions with its line, which powerio does not keep. It consumes `statements`."""
    next((line for _, line in statements if _CASE_START.match(line) and case["name"] in line), None)
    for action in case.get("actions", []):
        yield action, next(statements, (0, ""))
        for line in action.get("text", "").split("\n")[1:]:  # a block, such as DISPATCH, is one action
            if not _NO_STATEMENT.match(line):
                next(statements, None)


class _PsseElements:
    """Finds branches and units as PSS/E names them: by their buses, and a circuit or machine ID.

    Only a RAW file has such IDs. In any other case, they count the parallel elements from 1 in file order.
    """

    def __init__(self, grid: Grid) -> None:
        couplers = switching_of(grid).couplers
        # A list names each element's own bus, and not the one that closed switches have joined it to.
        _, gen, branch = couplers.apart[:3] if couplers else tables_of(grid)
        self._bus_ids = set(grid.bus_ids.tolist())
        self._ends = branch[:, [Branch.FROM, Branch.TO]].astype(np.int64)
        self._gen_buses = gen[:, Gen.BUS].astype(np.int64)
        ids = file_ids_of(grid)

        # By sorted buses: each element's ID, which may be "", and its rows.
        self._branches: dict[tuple[int, ...], list[tuple[str, list[int]]]] = defaultdict(list)
        self._units: dict[tuple[int, ...], list[tuple[str, list[int]]]] = defaultdict(list)
        circuits = ids.circuits or [""] * len(branch)
        for row, ends in enumerate(self._ends.tolist()):
            self._branches[tuple(sorted(ends))].append((circuits[row], [row]))
        for windings in switching_of(grid).windings:
            self._branches[_outer_buses(self._ends[list(windings)])].append(
                (circuits[windings[0]], list(windings))
            )
        machines = ids.machines or [""] * len(gen)
        for row, bus in enumerate(self._gen_buses.tolist()):
            self._units[bus,].append((machines[row], [row]))

    def take_out(self, action: dict[str, Any], contingency: Contingency) -> None:
        """Add the rows that powerio's `action` takes out to `contingency`."""
        match action["kind"]:
            case "open_branch":
                buses = [action["from"], action["to"]]
                contingency.branches.extend(self._find(self._branches, buses, action["circuit"], "circuit"))
            case "open_three_winding":
                buses = action["buses"]
                contingency.branches.extend(self._find(self._branches, buses, action["circuit"], "circuit"))
            case "remove_machine":
                contingency.gens.extend(self._find(self._units, [action["bus"]], action["id"], "unit"))
            case "disconnect_bus":
                self._require_buses([action["bus"]])
                contingency.branches.extend(
                    np.flatnonzero((self._ends == action["bus"]).any(axis=1)).tolist()
                )
                contingency.gens.extend(np.flatnonzero(self._gen_buses == action["bus"]).tolist())
            case _:
                raise _NotApplied(_NOT_UNDERSTOOD)

    def _find(
        self,
        elements: dict[tuple[int, ...], list[tuple[str, list[int]]]],
        buses: list[int],
        wanted: str,
        kind: str,
    ) -> list[int]:
        self._require_buses(buses)
        there = elements.get(tuple(sorted(buses)), [])
        has_ids = any(own for own, _ in there)
        ids = [own.upper() if has_ids else str(place) for place, (own, _) in enumerate(there, 1)]
        matches = [rows for own, (_, rows) in zip(ids, there, strict=True) if own == wanted.upper()]
        if len(matches) > 1:
            raise _NotApplied(f"the case has {len(matches)} such {kind}s there")
        if not matches:
            others = f", only {', '.join(filter(None, ids))}" if there else ""
            raise _NotApplied(f"the case has no {kind} {wanted[:20]} there{others}")
        return matches[0]

    def _require_buses(self, buses: list[int]) -> None:
        for bus in buses:
            if bus not in self._bus_ids:
                raise _NotApplied(f"the case has no bus {bus}")


def _outer_buses(winding_ends: Array) -> tuple[int, ...]:
    """Return a three-winding transformer's buses, sorted. Every winding has the star point too."""
    buses = winding_ends.ravel().tolist()
    star = max(buses, key=buses.count)
    return tuple(sorted(bus for bus in buses if bus != star))
