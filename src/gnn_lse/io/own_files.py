"""Telling the files of an earlier result, of any release, from a user's files with the same names.

A result has no manifest, so each file is known by how it begins. One that another program has saved again
may hold a user's edits, and so counts as the user's.
"""

import os
import re
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from gnn_lse.errors import InputError

PARQUET_FORMAT_KEY = "gnn_lse_format"
# How the header of each CSV table begins.
_HEADERS = {
    "summary": rb"scenario,(rank,outage,.*,)?(converged,status,mismatch|feasible,status,cost),",
    "violations": rb"scenario,outage,change,kind,element,value,limit,base_value",
    "bus": rb"scenario,(outage,)?bus,vm_pu,va_deg,pd_mw,qd_mvar",
    "branch": rb"scenario,(outage,)?branch,from_bus,to_bus,pf_mw,qf_mvar,pt_mw,qt_mvar,loading_percent",
    "gen": rb"scenario,(outage,)?gen,bus,pg_mw,qg_mvar,(q_violation|vg_pu)",
    "causes": rb"scenario,kind,element,amount\n",
    "scenarios": rb"scenario(,pd_\d+)+(,qd_\d+)+(,pg_\d+)+(,vg_\d+)+[,\r\n]",
    "outage_limits": rb"scenario,outages,gen_outages,kind,element,value,limit,price",
    "outage_splits": rb"scenario,outages,gen_outages,buses_cut_off,unserved_mw",
    "results": rb"case,model,budget,variant,suite,method,seeds,runs,",
}
_REPORT_MARK = b"<title>gnn-lse report</title>"
_PAGE_MARKS = (b'content="gnn-lse study"', _REPORT_MARK)
FIGURE_SOURCE = "gnn-lse study"  # in a PNG's metadata
FIGURES = ("voltage_profile.png", "branch_loading.png")
# Release 0.3 and earlier left no such mark. These are their figures' pixels, and 140 dpi in pixels per metre.
_FIGURE_SIZE = struct.pack(">II", 1260, 700)
_FIGURE_RESOLUTION = b"pHYs" + struct.pack(">II", 5512, 5512)
_START_BYTES = 2**22  # the header of a table of scenarios names every bus twice


def is_own_file(path: Path) -> bool:
    """Tell whether the file at `path` is a table, a figure or a page that one of our commands wrote."""
    if not path.is_file() or path.is_symlink():
        return False
    with suppress(OSError, pa.ArrowException):
        if path.suffix == ".parquet":
            # A table that is saved again may keep our key, but gains Arrow's.
            metadata = pq.read_metadata(path).metadata or {}
            return PARQUET_FORMAT_KEY.encode() in metadata and b"ARROW:schema" not in metadata
        start = _start(path)
        if path.suffix == ".html":
            return any(mark in start[:2000] for mark in _PAGE_MARKS)
        if path.suffix == ".png":
            is_marked = b"Source\0" + FIGURE_SOURCE.encode() in start[:300]
            return is_marked or all(_is_unmarked_figure(path.with_name(name)) for name in FIGURES)
        # A user's input table can look just like ours, but has no table of causes beside it.
        if path.stem == "scenarios" and not is_own_file(path.with_stem("causes")):
            return False
        if path.stem not in _HEADERS or not re.match(_HEADERS[path.stem], start):
            return False
        # A study quotes every label, which neither a spreadsheet nor pandas does.
        return path.stem == "results" or start.partition(b"\n")[2][:1] in (b'"', b"")
    return False


def is_report_page(path: Path) -> bool:
    """Tell whether the file at `path` is a page of `gnn-lse report`, and not that of a study."""
    return is_own_file(path) and _REPORT_MARK in _start(path)[:2000]


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_START_BYTES)


def _is_unmarked_figure(path: Path) -> bool:
    start = _start(path)[:300] if path.is_file() else b""
    return start[16:24] == _FIGURE_SIZE and _FIGURE_RESOLUTION in start and b"Matplotlib" in start


def require_own_or_absent(paths: Iterable[Path], advice: str) -> None:
    """Refuse to go on if a user's file stands at one of `paths`. `advice` ends the message."""
    for path in paths:
        if os.path.lexists(path) and not path.is_dir() and not is_own_file(path):
            what = "table" if path.suffix in (".csv", ".parquet") else "file"
            raise InputError(
                f"{path}: the results would replace this {what}, which is no earlier result; {advice}"
            )
