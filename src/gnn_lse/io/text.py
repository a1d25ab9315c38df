"""Users' text: opening their files, detecting the encoding, and writing it back as text."""

import codecs
import re
from pathlib import Path

from gnn_lse.errors import InputError, suggestion

WINDOWS_CODE_PAGE = "cp1252"
_FORMULA = re.compile(r"(?![-+][0-9]*\.?[0-9]+\Z)[-+=@\t\r]")  # a signed number is no formula
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # ahead of UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def require_file(path: Path) -> None:
    """Refuse a path that is not a readable regular file."""
    try:
        if path.is_file():
            path.open("rb").close()
            return
        if path.exists():
            raise InputError(
                f"{path}: this is {'a folder' if path.is_dir() else 'a pipe or device'}, not a file."
            )
        neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    raise InputError(f"{path}: no such file.{suggestion(path.name, neighbours)}")


def encoding_of(path: Path) -> str:
    """The encoding that the file marks; else UTF-8 if all of it is valid so; else Windows-1252."""
    with path.open("rb") as file:
        block = file.read(2**20)
        for mark, encoding in _MARKS:
            if block.startswith(mark):
                return encoding
        # Unmarked UTF-16: nearly every character of these files has a zero high byte.
        for high_bytes, encoding in ((block[1::2], "utf-16-le"), (block[::2], "utf-16-be")):
            if high_bytes.count(0) > len(high_bytes) / 2:
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")()
        try:
            while block:
                decoder.decode(block)
                block = file.read(2**20)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError:
            return WINDOWS_CODE_PAGE
    return "utf-8"


def checked_encoding(name: str) -> str:
    """Return `name` if it is a text encoding, and refuse it otherwise."""
    try:
        b"a".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(f"{name!r} is no text encoding; try one such as utf-8, cp1251 or cp932.") from None
    return name


def case_text(path: Path) -> str:
    """A case file's text, with plain newlines. Only names and comments depend on the code page."""
    return path.read_text(encoding=encoding_of(path), errors="replace").lstrip("\ufeff").rstrip("\x1a")


def spreadsheet_text(label: str) -> str:
    """Marked as text if a spreadsheet would run it as a formula."""
    return f"'{label}" if _FORMULA.match(label) else label
