"""The tables in pandapower's JSON, read as plain JSON: its own loader imports whatever a file names."""

import json
import math
from typing import Any

from gnn_lse.grid.frames import is_pandas


class Element:
    """One row of a table. JSON stores NaN as null, which here means not given."""

    def __init__(self, table: str, index: Any, fields: dict[str, Any]) -> None:
        self.table = table
        self.index = index
        self.fields = fields
        self.label = f"{table} {index}"
        self.on = bool(fields.get("in_service", True))

    def number(self, key: str, default: float | None = None) -> float:
        value = self.fields.get(key)
        value = default if value is None or value != value else value
        if not isinstance(value, int | float):
            raise ValueError(f"{key} is {'missing' if value is None else 'not a number'}")
        return float(value)

    def positive(self, key: str, default: float | None = None) -> float:
        value = self.number(key, default)
        if value <= 0:
            raise ValueError(f"{key} is {value:g}, and must be positive")
        return value

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.fields.get(key)
        return default if value is None or value != value else bool(value)

    def pair(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def bus(self, key: str = "bus") -> int:
        return int(self.number(key))


def scheduled_power(element: Element) -> complex:
    """Return the complex power in MVA that a load, a motor or a generator is set to."""
    if element.table == "motor":
        p = (
            element.number("pn_mech_mw")
            * element.number("loading_percent")
            / element.positive("efficiency_percent")
        )
        power = complex(p, p * math.tan(math.acos(element.positive("cos_phi"))))
    elif element.table.startswith("asymmetric"):
        power = sum((element.pair(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"), 0j)
    else:
        power = element.pair("p_mw", "q_mvar")
    return power * element.number("scaling", 1)


def decoded(document: dict[str, Any]) -> tuple[dict[str, list[Element]], Element, dict[str, Any]]:
    """The element tables, the net's own numbers, and its stored power-flow options."""
    net = _unpacked(document)
    tables = {
        name: _elements(name, table)
        for name, table in net.items()
        if isinstance(table, dict) and table.get("_class") == "DataFrame" and not name.startswith("res_")
    }
    numbers = Element("net", "", {key: _plain(net.get(key)) for key in ("sn_mva", "f_hz")})
    return tables, numbers, dict(net.get("user_pf_options") or {})


def document_of(net: Any) -> dict[str, Any]:
    """A net in memory, laid out as its JSON is."""
    content = {key: float(net[key]) for key in ("sn_mva", "f_hz") if key in net} | {
        "user_pf_options": net.get("user_pf_options")
    }
    for name, table in net.items():
        if is_pandas(table, ("DataFrame",)) and len(table) and table.index.nlevels == 1:
            plain = table.astype(object).where(table.notna(), None).to_dict("split")
            content[name] = {"_class": "DataFrame", "_object": plain}
    return {"_object": content}


def _unpacked(wrapper: dict[str, Any]) -> Any:
    content = wrapper["_object"]
    return json.loads(content) if isinstance(content, str) else content


def _plain(value: Any) -> Any:
    """NumPy scalars are stored wrapped."""
    return _unpacked(value) if isinstance(value, dict) else value


def _elements(name: str, table: dict[str, Any]) -> list[Element]:
    frame = _unpacked(table)
    if table.get("orient", "split") != "split":
        return []  # only tables with several index levels, which hold no elements
    rows = zip(frame["index"], frame["data"], strict=True)
    return [Element(name, index, dict(zip(frame["columns"], row, strict=True))) for index, row in rows]
