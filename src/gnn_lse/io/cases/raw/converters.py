"""DC lines and shunt FACTS devices, as the sources that stand at their AC buses."""

import math
from collections.abc import Iterator

from gnn_lse.errors import InputError
from gnn_lse.io.cases.builder import NOT_MODELLED, CaseBuilder
from gnn_lse.io.cases.elements import GeneratorElement
from gnn_lse.io.cases.raw.sections import RawFile, RawRecord

_BRIDGE = 3 * math.sqrt(2) / math.pi  # a six-pulse bridge's DC voltage for 1 kV of AC
_ROUNDS = 100  # of a fixed-point iteration on the current


def add_converters(case: CaseBuilder, raw: RawFile) -> None:
    """This order numbers them among the generators."""
    for section, kind, read in (
        ("TWO-TERMINAL DC", "two-terminal DC line", _line_commutated),
        ("VSC DC LINE", "VSC DC line", _voltage_sourced),
    ):
        for line, *ends in _in_threes(raw, section):
            label = f"{kind} {_name(line)} (line {line.line})"
            try:
                case.add_converters(label, *read(case, label, raw, line, ends))
            except InputError:
                raise
            except (ValueError, ZeroDivisionError):
                case.note(NOT_MODELLED, f"{label}, which cannot carry its scheduled power", kind)
    for record in raw.sections["FACTS DEVICE"]:
        _add_facts(case, record)


def _in_threes(raw: RawFile, section: str) -> Iterator[list[RawRecord]]:
    records = raw.sections[section]
    if len(records) % 3:
        raise InputError(f"{raw.source}, line {records[-1].line}: a DC line needs three records.")
    return (records[first : first + 3] for first in range(0, len(records), 3))


def _name(record: RawRecord) -> str:
    return "".join(record.fields[:1]).strip("'\" ")


class _Bridges:
    """A rectifier (sign 1) or an inverter at its bus's stored voltage. kV, kA, ohms and radians."""

    def __init__(self, raw: RawFile, record: RawRecord, vm: float, sign: int) -> None:
        fields: dict[str, tuple[int, float | None]]
        fields = {"nb": (1, None), "anmx": (2, None), "anmn": (3, None), "rc": (4, 0), "xc": (5, None)}
        fields |= {"ebas": (6, None), "tr": (7, 1), "tap": (8, 1), "tmx": (9, 1.5), "tmn": (10, 0.51)}
        given = record.numbers(raw.source, **fields, xcap=(17 if raw.revision > 34 else 16, 0))
        self._count = given["nb"]
        self._sign = sign
        self.has_capacitors = bool(given["xcap"])
        self._resistance = sign * 2 * given["rc"]
        self._overlap = 3 / math.pi * given["xc"]
        self._angles = sorted(math.radians(given[key]) for key in ("anmn", "anmx"))
        # One bridge's DC voltage with no delay and no load: at the stored tap, and the least and the most.
        taps = given["tap"], max(given["tap"], given["tmx"]), min(given["tap"], given["tmn"] or given["tap"])
        self._stored, self._least, self._most = (_BRIDGE * vm * given["ebas"] * given["tr"] / t for t in taps)

    def highest_voltage(self, current: float) -> float:
        drop = (self._overlap + self._resistance) * current
        return self._count * (self._most * math.cos(self._angles[0]) - drop)

    def drawn(self, voltage: float, current: float) -> complex:
        """MVA. The tap leaves its stored position only to bring the firing or extinction angle into range."""
        internal = voltage / self._count + self._resistance * current
        delayed = internal + self._overlap * current  # no_load cos(angle)
        low, high = (delayed / math.cos(angle) for angle in self._angles)
        no_load = min(max(min(max(self._stored, low), high), self._least), self._most)
        angle = math.acos(min(delayed / no_load, 1))
        end = math.acos(math.cos(angle) - 2 * self._overlap * current / no_load)  # the angle plus the overlap
        tangent = math.tan(angle)
        if end - angle > 1e-6:
            tangent = 2 * (end - angle) + math.sin(2 * angle) - math.sin(2 * end)
            tangent /= math.cos(2 * angle) - math.cos(2 * end)
        return self._count * internal * current * complex(self._sign, tangent)


def _line_commutated(
    case: CaseBuilder, label: str, raw: RawFile, line: RawRecord, ends: list[RawRecord]
) -> list[GeneratorElement]:
    """VSCHD is the inverter's voltage plus the drop over RCOMP, unless a converter cannot reach that."""
    buses = [int(end.numbers(raw.source, ip=(0, None))["ip"]) for end in ends]
    mode = line.numbers(raw.source, mdc=(1, 0))["mdc"]
    if not mode or not all(case.live(bus, label) for bus in buses):
        return [GeneratorElement(bus, 0j, False) for bus in buses]
    dc = line.numbers(raw.source, rdc=(2, None), setvl=(3, None), vschd=(4, None), rcomp=(6, 0))
    rectifier, inverter = (
        _Bridges(raw, end, case.buses[bus].vm or 1.0, sign)
        for end, bus, sign in zip(ends, buses, (1, -1), strict=True)
    )
    if rectifier.has_capacitors or inverter.has_capacitors:
        case.note("commutating capacitors are not applied", label)
    current = 0.0
    for _ in range(_ROUNDS):
        reached = inverter.highest_voltage(current), rectifier.highest_voltage(current) - current * dc["rdc"]
        voltage = min(dc["vschd"] - current * dc["rcomp"], *reached)
        if voltage <= 0:
            raise ValueError
        metered = voltage + current * dc["rdc"] * (dc["setvl"] > 0)  # a negative demand is the inverter's
        current = abs(dc["setvl"]) / (1e3 if mode == 2 else metered)
    drawn = rectifier.drawn(voltage + current * dc["rdc"], current), inverter.drawn(voltage, current)
    return [GeneratorElement(bus, -power, True) for bus, power in zip(buses, drawn, strict=True)]


def _voltage_sourced(
    case: CaseBuilder, label: str, raw: RawFile, line: RawRecord, ends: list[RawRecord]
) -> list[GeneratorElement]:
    """One end holds the DC voltage (type 1), and the other feeds DCSET MW into its bus (type 2)."""
    dc = line.numbers(raw.source, mdc=(1, 1), rdc=(2, 0))
    fields = {"ibus": (0, None), "type": (1, 0), "mode": (2, 1), "dcset": (3, 0), "acset": (4, 1)}
    fields |= {"aloss": (5, 0), "bloss": (6, 0), "minloss": (7, 0), "maxq": (11, 9999), "minq": (12, -9999)}
    fields |= {"remot": (13, 0), "rmpct": (15 if raw.revision > 34 else 14, 100)}
    converters = [end.numbers(raw.source, **fields) for end in ends]
    holder, feeder = sorted(converters, key=lambda end: end["type"] != 1)
    if dc["mdc"] and feeder["type"] and (holder["type"], feeder["type"]) != (1, 2):
        raise InputError(f"{case.source}: {label} needs one converter of type 1 and one of type 2.")

    def loss(end: dict[str, float], current: float) -> float:
        return max(end["aloss"] + end["bloss"] * abs(current) * 1e3, end["minloss"]) / 1e3

    current = 0.0  # kA, towards the feeder
    for _ in range(_ROUNDS if dc["mdc"] and feeder["type"] else 0):
        power = feeder["dcset"] + loss(feeder, current)  # = (V - R I) I
        current = 2 * power / (holder["dcset"] + math.sqrt(holder["dcset"] ** 2 - 4 * dc["rdc"] * power))
    units = []
    for end in converters:
        on = bool(dc["mdc"] and end["type"] and holder["type"] == 1)
        p = on * (end["dcset"] if end is feeder else -holder["dcset"] * current - loss(holder, current))
        unit = GeneratorElement(int(end["ibus"]), complex(p), on, end["acset"], end["minq"], end["maxq"])
        if end["mode"] == 2:
            unit.vg = None
            unit.power = complex(p, p * reactive_per_mw(end["acset"]) if on else 0)
        unit.regulated_bus = int(end["remot"]) or None
        unit.reactive_share = end["rmpct"] or 100
        units.append(unit)
    return units


def reactive_per_mw(power_factor: float) -> float:
    """A negative power factor gives Q the sign opposite to P's."""
    return math.sqrt(1 - power_factor**2) / power_factor


def _add_facts(case: CaseBuilder, record: RawRecord) -> None:
    fields = {"i": (1, None), "j": (2, 0), "mode": (3, 1), "vset": (6, 1), "shmx": (7, 9999)}
    device = record.numbers(case.source, **fields, rmpct=(14, 100), remot=(19, 0))
    label = f"FACTS device {_name(record)} (line {record.line})"
    most = device["shmx"] * device["vset"]
    if not device["j"]:
        unit = GeneratorElement(int(device["i"]), 0j, bool(device["mode"]), device["vset"], -most, most)
        unit.regulated_bus = int(device["remot"]) or None
        unit.reactive_share = device["rmpct"] or 100
        case.add_converters(label, unit)
    elif device["mode"]:
        case.note(NOT_MODELLED, f"series {label}", "FACTS")
