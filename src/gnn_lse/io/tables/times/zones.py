"""Time zones by the names that tables give them, and their offsets from UTC."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache, lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np

from gnn_lse.arrays import Array

HOUR = 3600
DAY = 24 * HOUR
EPOCH = datetime(1970, 1, 1)

_FIXED_HOURS = {
    "utc": 0,
    "gmt": 0,
    "z": 0,
    "bst": 1,
    "wet": 0,
    "west": 1,
    "eet": 2,
    "eest": 3,
    "cet": 1,
    "cest": 2,
    "mez": 1,
    "mesz": 2,
    "msk": 3,
    "jst": 9,
    "kst": 9,
    "sast": 2,
    "est": -5,
    "edt": -4,
    "cst": -6,
    "cdt": -5,
    "mst": -7,
    "mdt": -6,
    "pst": -8,
    "pdt": -7,
    "ast": -4,
    "adt": -3,
    "akst": -9,
    "akdt": -8,
    "hst": -10,
    "aest": 10,
    "aedt": 11,
    "acst": 9.5,
    "acdt": 10.5,
    "awst": 8,
    "nzst": 12,
    "nzdt": 13,
}
_WITH_SUMMER_TIME = {
    "Europe/London": ("gmt/bst",),
    "Europe/Lisbon": ("wet/west",),
    "Europe/Brussels": ("cet/cest", "mez/mesz"),
    "Europe/Athens": ("eet/eest",),
    "America/New_York": ("est/edt", "et", "ept", "eastern"),
    "America/Chicago": ("cst/cdt", "ct", "cpt", "central"),
    "America/Denver": ("mst/mdt", "mt", "mpt", "mountain"),
    "America/Los_Angeles": ("pst/pdt", "pt", "ppt", "pacific"),
}
_PLACES = {name: place for place, names in _WITH_SUMMER_TIME.items() for name in names}
# Over a whole column, Europe's downloads and the IANA database use these names for summer time too.
_WHOLE_YEAR = {"wet": "wet/west", "cet": "cet/cest", "mez": "cet/cest", "eet": "eet/eest"}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+]) ?([01]?[0-9])(?::?([0-5][0-9]))?")
ZONE_WORDS = (*_FIXED_HOURS, *(name for name in _PLACES if "/" not in name))


@lru_cache(maxsize=1024)
def zone_named(text: str, whole_column: bool = False) -> tzinfo | None:
    """Return the zone that `text` names, such as EDT, +01:00, CET/CEST or Europe/Oslo, or else None."""
    name = re.sub(r"( prevailing)? time$", "", text.lower().strip(" ,()[]"))
    name = re.sub(r"^([ecmp])(?:astern|entral|ountain|acific) ([sd])(?:tandard|aylight)$", r"\1\2t", name)
    if whole_column:
        name = _WHOLE_YEAR.get(name, name)
    if name in _FIXED_HOURS:
        return timezone(timedelta(hours=_FIXED_HOURS[name]))
    if offset := _OFFSET.fullmatch(name):
        size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-size if offset[1] == "-" else size)
    place = _PLACES.get(name) or ("/" in name and _iana_names().get(name))
    return ZoneInfo(place) if place else None


@cache
def _iana_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}


def utc_offsets(zone: tzinfo, clock: Array, repeated: Array) -> Array:
    """Return the seconds by which each time on the zone's `clock` is ahead of UTC.

    `repeated` marks the times that come for the second time, after the clocks have gone back.
    """
    days, day_of_row = np.unique(clock // DAY * DAY, return_inverse=True)
    at_start = np.array([_offset(zone, day, False) for day in days.tolist()])
    at_end = np.array([_offset(zone, day + DAY, True) for day in days.tolist()])
    offsets = at_start[day_of_row]
    for row in np.flatnonzero((at_start != at_end)[day_of_row]).tolist():
        offsets[row] = _offset(zone, clock[row], repeated[row])
    return offsets


def is_skipped(zone: tzinfo, clock: float) -> bool:
    """Tell whether the zone's clocks jump over this time when they go forward."""
    return _offset(zone, clock, False) < _offset(zone, clock, True)


def clocks_may_change(clock: Array) -> Array:
    """Mark the night hours of weekends in spring and autumn, for times whose zone is not known."""
    month = clock.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    weekday = (clock // DAY + EPOCH.weekday()) % 7
    hour = clock % DAY // HOUR
    return np.isin(month, (3, 4, 9, 10, 11)) & (weekday >= 5) & ((hour <= 3) | (hour == 23))


def spelt_time(clock: float) -> str:
    """Return the time as in 2025-01-31 08:15, with seconds if it has any."""
    time = EPOCH + timedelta(seconds=round(clock))
    return time.isoformat(" ", "seconds" if time.second else "minutes")


def _offset(zone: tzinfo, clock: float, repeated: bool) -> float:
    offset = zone.utcoffset((EPOCH + timedelta(seconds=clock)).replace(fold=int(repeated)))
    return offset.total_seconds() if offset else 0.0
