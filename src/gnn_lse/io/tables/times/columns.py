"""What the name of a label column says about the times in it."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from gnn_lse.io.tables.times.zones import ZONE_WORDS, zone_named

# The first role that has a word in a name is the column's: `Local Time at End of Hour` is a time, and
# `Hour of Day` an hour.
_ROLES = {
    "zone": "timezone tz zeitzone offset",
    "time": "time timestamp stamp datetime snapshot mtu zeit uhrzeit zeitpunkt zeitstempel zeitraum "
    "horodate tijd",
    "date": "date dt datum fecha",
    "minute": "minute minutes",
    "quarter": "viertelstunde quarterhour",
    "period": "period periode periodo interval",
    "hour": "hour hours hr he stunde heure hora ora uur",
    "day": "day tag jour dia día",
    "month": "month monat mois mes",
    "year": "year jahr année año",
}
_EDGES = {
    "start": "start starting begin beginning from von anfang beginn",
    "end": "end ending to bis ende he",
}
_QUALIFIERS = "local data delivery operating opr settlement trading market prevailing standard at of number"
_WORDS = {word for words in (*_ROLES.values(), *_EDGES.values(), _QUALIFIERS) for word in words.split()}
_WORD = re.compile("|".join(sorted({*_WORDS, *ZONE_WORDS}, key=len, reverse=True)))
_OFFSET = r"(?:utc|gmt) ?[-+_] ?[0-9]{1,2}(?::?[0-9]{2})?"
_LONGEST_NAME = 100


class TimeColumn(NamedTuple):
    """The meaning of a label column's name."""

    role: str  # a key of `_ROLES`, or "" for a column such as `scenario`
    edge: str  # "start" or "end" of the row's interval, or "" if the name does not say
    zone: str  # as `zone_named` takes it, or one that it does not know, or ""


def _words(name: str) -> list[str] | None:
    """None if the name has a word that is not about time. Words may be run together, as in HourUTC."""
    letters = re.sub(r"[\W_]", "", re.sub(_OFFSET, "utc", name))
    words = _WORD.findall(letters := letters.replace("timezone", "tz"))
    return words if "".join(words) == letters else None


def _first_with(groups: dict[str, str], words: list[str]) -> str:
    return next((key for key, own in groups.items() if set(own.split()) & set(words)), "")


def is_time_name(name: str) -> bool:
    """Tell whether a column's `name`, in lower case and without its brackets, is one for times."""
    words = _words(name) if len(name) < _LONGEST_NAME else None
    return bool(words and (_first_with(_ROLES, words) or (len(words) == 1 and _first_with(_EDGES, words))))


@lru_cache(maxsize=256)
def time_column(name: str) -> TimeColumn:
    """Read a label column's `name` as it is typed, such as `Timestamp (Hour Ending)` or `MTU (CET/CEST)`."""
    if not name or name.lower().startswith(("unnamed", "__index", "index")):  # pandas' index
        return TimeColumn("time", "", "")
    name = unicodedata.normalize("NFKC", name[:_LONGEST_NAME]).lower().replace("\u2212", "-")
    bare = re.sub(r"[(\[].*", "", name)
    notes = [note.strip() for note in re.findall(r"[(\[]([^)\]]*)", name)]
    words = _words(bare) or []
    noted = [word for note in notes for word in _words(note) or []]
    edge = _first_with(_EDGES, words + noted)
    is_time = bool(edge and words) or words in (["utc"], ["gmt"]) or bare.strip() == "data"
    role = _first_with(_ROLES, words) or "time" * is_time
    if role == "period" and edge:  # as in Interval Start
        role = "time"
    if role == "hour" and "number" in words:
        edge = "end"

    named = [word for word in words + noted if word in ZONE_WORDS]
    if "standard" in words and named:
        named = [f"{named[0]} standard"]
    zones = [*notes, *re.findall(_OFFSET, name), "/".join(named), *named]
    unknown = [word for word in notes + words + noted if re.fullmatch("local|[a-z]{2,3}t", word)]
    zone = [*filter(zone_named, zones), *unknown, ""][0]
    return TimeColumn(role, edge, zone)
