"""Telling the files of an earlier result, of any release, from a user's files with the same names.

A result has no manifest, so each file is known by how it begins.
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
    "causes": rb"scenario,kind,element,amount\r?\n",
    "scenarios": rb"scenario(,pd_\d+)+(,qd_\d+)+(,pg_\d+)+(,vg_\d+)+[,\r\n]",
    "results": rb"case,model,budget,variant,suite,method,seeds,runs,",
}
_PAGE_MARKS = (b'content="gnn-lse study"', b"<title>gnn-lse report</title>")
_FIGURE_SIZE = struct.pack(">II", 1260, 700)  # pixels, as a PNG's header holds them
_START_BYTES = 2**22  # the header of a table of scenarios names every bus twice


def is_own_file(path: Path) -> bool:
    """Tell whether the file at `path` is a table, a figure or a page that one of our commands wrote."""
    if not path.is_file():
        return False
    with suppress(OSError, pa.ArrowException):
        if path.suffix == ".parquet":
            return PARQUET_FORMAT_KEY.encode() in (pq.read_metadata(path).metadata or {})
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
        if path.suffix == ".html":
            return any(mark in start[:2000] for mark in _PAGE_MARKS)
        if path.suffix == ".png":
            return start[16:24] == _FIGURE_SIZE and b"Matplotlib" in start[:200]
        # A user's input table can look just like ours, but has no table of causes beside it.
        if path.stem == "scenarios" and not is_own_file(path.with_stem("causes")):
            return False
        return path.stem in _HEADERS and re.match(_HEADERS[path.stem], start) is not None
    return False


def require_own_or_absent(paths: Iterable[Path], advice: str) -> None:
    """Refuse to go on if a user's file stands at one of `paths`. `advice` ends the message."""
    for path in paths:
        if os.path.lexists(path) and not path.is_dir() and not is_own_file(path):
            what = "table" if path.suffix in (".csv", ".parquet") else "file"
            raise InputError(
                f"{path}: the results would replace this {what}, which is no earlier result; {advice}"
            )
