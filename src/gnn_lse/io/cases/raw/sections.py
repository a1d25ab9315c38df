"""A RAW file's records by section. Revisions 30 and 31 are brought to the layout of 33."""

import math
import re
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from gnn_lse.errors import InputError

_SECTIONS = (
    "SYSTEM-WIDE,BUS,LOAD,FIXED SHUNT,GENERATOR,BRANCH,SYSTEM SWITCHING DEVICE,TRANSFORMER,AREA,"
    "TWO-TERMINAL DC,VSC DC LINE,IMPEDANCE CORRECTION,MULTI-TERMINAL DC,MULTI-SECTION LINE,ZONE,"
    "INTER-AREA TRANSFER,OWNER,FACTS DEVICE,SWITCHED SHUNT,GNE,INDUCTION MACHINE,SUBSTATION"
)
_SECTIONS_30 = (
    "BUS,LOAD,GENERATOR,BRANCH,TRANSFORMER,AREA,TWO-TERMINAL DC,VSC DC LINE,SWITCHED SHUNT,"
    "IMPEDANCE CORRECTION,MULTI-TERMINAL DC,MULTI-SECTION LINE,ZONE,INTER-AREA TRANSFER,OWNER,FACTS DEVICE,"
    "SUBSTATION"
)
_SECTION_END = re.compile(r"\s*0\s*(?:/(.*))?")
_NO_RECORD = re.compile(r"\s*(@!|/|$)")
_METERED_END = re.compile(r"^(\s*\d+[\s,]+)-")
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,\s/]*)\s*(,?)""")


class RawRecord(NamedTuple):
    """One line of a RAW file."""

    line: int  # in the user's file, from 1
    text: str

    @property
    def fields(self) -> list[str]:
        """Commas or blanks separate them, and a slash starts a comment."""
        found = []
        at = 0
        while (field := _FIELD.match(self.text, at)) and (field[1] or field[2]):
            found.append(field[1])
            at = field.end()
        return found

    def numbers(self, source: str, **wanted: tuple[int, float | None]) -> dict[str, float]:
        """Each by its name, position and default."""
        fields = self.fields
        found = {}
        for name, (position, default) in wanted.items():
            text = fields[position] if position < len(fields) else ""
            try:
                found[name] = default if default is not None and not text else float(text)
            except ValueError:
                found[name] = math.nan
            if not math.isfinite(found[name]):
                cause = f"{text[:20]!r}, not a number" if text else "missing"
                raise InputError(f"{source}, line {self.line}: {name.upper()} is {cause}.")
        return found


def _order(revision: int) -> list[str]:
    if revision == 30:
        return _SECTIONS_30.split(",")
    return [name for name in _SECTIONS.split(",") if revision >= 34 or "SYSTEM" not in name]


class RawFile:
    """The `text` of a RAW file, split into its sections. `source` names it in messages."""

    def __init__(self, text: str, source: str) -> None:
        self.source = source
        lines = text.split("\n")
        first = next((i for i, line in enumerate(lines) if line.strip() and not line.startswith("@!")), 0)
        self._header = RawRecord(first + 1, lines[first])
        self.revision = self._revision(lines)
        self.sections: dict[str, list[RawRecord]] = defaultdict(list)
        self._split(lines, first + 3)
        if self.revision < 32:
            self._upgrade()

    def _revision(self, lines: list[str]) -> int:
        """Revision 30 need not state itself. Then its comment may, or else its sixteen sections do."""
        fields = self._header.fields
        comment = self._header.text.partition("/")[2]
        stated = fields[2].partition(".")[0] if len(fields) > 2 else ""
        if not stated and (named := re.search(r"PSS\S*E[- ]?([23]\d)", comment, re.IGNORECASE)):
            stated = named[1]
        elif not stated and sum(bool(_SECTION_END.fullmatch(line)) for line in lines[3:]) == 16:
            stated = "30"
        if stated not in map(str, range(30, 36)):
            raise InputError(
                f"{self.source}, line {self._header.line}: the PSS/E revision is "
                f"{stated[:20] or 'not stated'}; 30 to 35 can be read. Save the case as one of those, or "
                "convert it with MATPOWER's psse2mpc."
            )
        return int(stated)

    def _split(self, lines: list[str], start: int) -> None:
        """RAW orders its sections; their comments only correct for one that a writer left out."""
        order = _order(self.revision)
        at = 0
        for number, line in enumerate(lines[start:], start + 1):
            if line.strip().upper() == "Q":
                return
            if end := _SECTION_END.fullmatch(line):
                named = re.search(r"BEGIN (.*) DATA", (end[1] or "").upper())
                if order[at] != "SUBSTATION":
                    at = order.index(named[1]) if named and named[1] in order else at + 1
            elif not _NO_RECORD.match(line):
                at += order[at] == "SYSTEM-WIDE" and line.lstrip()[:1].isdigit()  # that section is optional
                text = _METERED_END.sub(r"\1", line) if order[at] == "BRANCH" else line
                self.sections[order[at]].append(RawRecord(number, text))
        if at <= order.index("SWITCHED SHUNT"):
            raise InputError(
                f"{self.source}: the file is cut short: it ends in the {order[at].lower()} data, with no Q."
            )

    def _upgrade(self) -> None:
        def rewrite(name: str, position: int, *added: str) -> None:
            for k, record in enumerate(self.sections[name]):
                if len(fields := record.fields) > position:
                    fields[position:position] = added
                    self.sections[name][k] = RawRecord(record.line, ",".join(fields))

        for record in self.sections["SWITCHED SHUNT"]:
            if re.fullmatch(r"[-+\d.]+", "".join(record.fields[6:7])):
                raise InputError(
                    f"{self.source}, line {record.line}: this switched shunt has no RMIDNT as its seventh "
                    f"field, so the file is not of revision {self.revision}; 30 to 35 can be read."
                )
        rewrite("SWITCHED SHUNT", 2, "0", "1")  # ADJM and STAT
        if self.revision == 30:
            rewrite("BRANCH", 14, "1")  # MET
            for k, record in enumerate(self.sections["BUS"]):
                fields = [*record.fields, *[""] * 11]
                shunt = record.numbers(self.source, gl=(4, 0), bl=(5, 0))
                moved = (*fields[:4], *fields[6:8], fields[10], *fields[8:10])
                self.sections["BUS"][k] = RawRecord(record.line, ",".join(moved).rstrip(","))
                if any(shunt.values()):
                    text = f"{fields[0]},'1',1,{shunt['gl']},{shunt['bl']}"
                    self.sections["FIXED SHUNT"].append(RawRecord(record.line, text))

    def rewritten(self, kept: Collection[str], last_line: float = math.inf) -> str:
        """Some sections, with the comments that powerio knows them by."""
        header = self._header
        revision = self.revision
        if revision < 32:
            base = header.numbers(self.source, sbase=(1, 100))["sbase"]
            units = header.fields[3:] if revision == 31 else []
            header = RawRecord(header.line, ",".join(["0", str(base), "33", *units]))
            revision = 33
        lines = [header.text, "-", "-"]
        order = _order(revision)
        for name, following in zip(order, [*order[1:], None], strict=True):
            lines += [
                record.text for record in self.sections[name] if name in kept and record.line <= last_line
            ]
            if following or revision >= 34:
                lines.append(f"0 / END OF {name} DATA" + (f", BEGIN {following} DATA" if following else ""))
        return "\n".join([*lines, "Q"])
