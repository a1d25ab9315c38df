"""A pandapower net as a case, by the element models of its `runpp` with default options."""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from gnn_lse.errors import InputError
from gnn_lse.grid.columns import BusType
from gnn_lse.io.cases.builder import NOT_MODELLED, CaseBuilder
from gnn_lse.io.cases.elements import BranchElement, BusElement, GeneratorElement, least_leg, star_impedances
from gnn_lse.io.cases.pandapower.costs import add_costs_and_limits
from gnn_lse.io.cases.pandapower.document import Element, decoded, scheduled_power
from gnn_lse.io.cases.pandapower.limits import add_limits

_SWITCH_R_OVER_X = 2.0
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_WINDINGS = ("hv", "mv", "lv")
# The runpp options that change its answer, with the values assumed here.
_OPTIONS = {
    "calculate_voltage_angles": True,
    "consider_line_temperature": False,
    "distributed_slack": False,
    "enforce_p_lims": False,
    "enforce_q_lims": False,
    "neglect_open_switch_branches": False,
    "run_control": False,
    "switch_rx_ratio": _SWITCH_R_OVER_X,
    "tdpf": False,
    "trafo3w_losses": "hv",
    "trafo_model": "t",
}


def read_pandapower(document: dict[str, Any], source: str) -> dict[str, Any]:
    """Convert a net's JSON `document` to a PYPOWER dict. `source` names it in messages."""
    try:
        tables, settings, options = decoded(document)
        base_mva = settings.positive("sn_mva")
        hertz = settings.positive("f_hz")
        reader = _Reader(CaseBuilder(source, base_mva), hertz, tables.get("trafo_characteristic_table", []))
        for option, value in options.items():
            if value != _OPTIONS.get(option, value):
                reader.case.note("stored power-flow options are not applied", f"{option}={value}")
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        raise InputError(f"{source}: not a pandapower net of version 2 or later: {error}.") from None
    case = reader.read(tables)
    if reader.used_tap_table:
        case.first_reading = _Reader(CaseBuilder(source, base_mva), hertz, None).read(tables).first_reading
    return case.ppc()


def _text(element: Element, key: str) -> str:
    value = element.fields.get(key)
    return "" if value is None or value != value else f"{value:.15g}" if type(value) is float else str(value)


class _Reader:
    def __init__(self, case: CaseBuilder, hertz: float, tap_table: list[Element] | None) -> None:
        """With no `tap_table`, transformers are read by their steps alone."""
        self.case = case
        self._tap_table = tap_table
        self.used_tap_table = False
        self._hertz = hertz
        self._open: dict[tuple[str, int], set[int]] = defaultdict(set)
        self._switch_links: list[BranchElement] = []
        self._units: dict[str, tuple[Element, GeneratorElement]] = {}

    def read(self, tables: dict[str, list[Element]]) -> CaseBuilder:
        # This order numbers the generators and the branches.
        readers: dict[str, Callable[[Element], None]] = {
            "bus": self._bus,
            "switch": self._switch,
            **dict.fromkeys(("ext_grid", "gen"), self._generator),
            **dict.fromkeys(("sgen", "asymmetric_sgen", "storage"), self._fixed_source),
            **dict.fromkeys(("load", "asymmetric_load", "motor"), self._load),
            "shunt": self._shunt,
            "line": self._line,
            "trafo": self._trafo,
            "trafo3w": self._trafo3w,
            "impedance": self._impedance,
            **dict.fromkeys(("ward", "xward"), self._ward),
            "dcline": self._dc_line,
        }
        for name, reader in readers.items():
            for element in tables.get(name, []):
                try:
                    reader(element)
                except InputError:
                    raise
                except (ValueError, TypeError, ArithmeticError) as error:
                    raise InputError(f"{self.case.source}: {element.label}: {error}.") from None
        self.case.branches += self._switch_links
        add_limits(self.case, self._units, tables)
        add_costs_and_limits(self.case, self._units, tables)
        for name in (name for name in tables if name not in readers):
            for element in tables[name]:
                if element.fields.get("in_service"):
                    self.case.note(NOT_MODELLED, element.label, name)
        self.case.keep_first_reading()
        self._note_mixed_loads(tables)
        self._keep_indexes(tables)
        return self.case

    def _keep_indexes(self, tables: dict[str, list[Element]]) -> None:
        """A time series of pandapower's names its columns by these, so a table's reader can recognise one."""
        numbers = {link.label: row + 1 for row, link in enumerate(self.case.branches)}
        numbers |= {label: row + 1 for row, label in enumerate(self._units)}  # they are the first generators
        numbers |= {load.label: load.fields.get("bus") or 0 for load in tables.get("load", [])}
        for name in ("load", "gen", "sgen", "storage", "line", "trafo"):
            if elements := [element for element in tables.get(name, []) if isinstance(element.index, int)]:
                self.case.indexes[name] = {element.index: numbers[element.label] for element in elements}

    def _note_mixed_loads(self, tables: dict[str, list[Element]]) -> None:
        shares: dict[int, set[tuple[complex, ...]]] = defaultdict(set)
        for name in ("load", "motor", "sgen", "storage", "ward", "xward"):
            for element in (element for element in tables.get(name, []) if element.on):
                shares[element.bus()].add(tuple(_dependent(element, kind, 1 + 1j) for kind in "iz"))
        for bus in (bus for bus, kinds in shares.items() if len(kinds) > 1):
            apart = (
                "each load keeps its own voltage dependence, while runpp gives a bus's elements their mean"
            )
            self.case.note(apart, f"bus {bus}")

    def _node(self, element: Element, key: str = "bus") -> BusElement:
        return self.case.bus(element.bus(key), element.label)

    def _inner_bus(self, element: Element, key: str, kind: int) -> int:
        kv = self._node(element, key).kv
        return self.case.add_bus(BusElement(kv, kind, vmin=0, vmax=math.inf, band_of=element.bus(key)))

    def _bus(self, bus: Element) -> None:
        node = BusElement(bus.positive("vn_kv"), BusType.PQ if bus.on else BusType.ISOLATED)
        node.vmin, node.vmax = bus.number("min_vm_pu", node.vmin), bus.number("max_vm_pu", node.vmax)
        node.name, node.area, node.zone = (_text(bus, key) for key in ("name", "area", "zone"))
        self.case.add_bus(node, int(bus.index))

    def _switch(self, switch: Element) -> None:
        at = switch.bus()
        other = switch.bus("element")
        kind = switch.fields.get("et")
        if not switch.number("closed"):
            self._open[_SWITCHED.get(str(kind), ""), other].add(at)
        elif kind == "b" and switch.number("z_ohm", 0) > 0:
            size = switch.number("z_ohm") * self.case.base_mva / self._node(switch).kv ** 2
            z = cmath.rect(size, math.atan2(1, _SWITCH_R_OVER_X))
            self._switch_links.append(BranchElement(switch.label, at, other, z))
        elif kind == "b":
            self.case.add_switch(BranchElement(switch.label, at, other, 0j))

    def _regulate(self, element: Element, generator: GeneratorElement, kind: int = BusType.PV) -> None:
        node = self.case.bus(generator.bus, element.label)
        if generator.on:
            node.kind = max(node.kind, kind)
        self.case.generators.append(generator)

    def _generator(self, unit: Element) -> None:
        external = unit.table == "ext_grid"
        power = 0.0 if external else unit.number("p_mw") * unit.number("scaling", 1)
        generator = GeneratorElement(
            unit.bus(), power, unit.on, unit.number("vm_pu"), name=_text(unit, "name")
        )
        generator.qmin = unit.number("min_q_mvar", -math.inf)
        generator.qmax = unit.number("max_q_mvar", math.inf)
        generator.pmin, generator.pmax = unit.number("min_p_mw", -math.inf), unit.number("max_p_mw", math.inf)
        self._regulate(unit, generator, BusType.SLACK if external or unit.fields.get("slack") else BusType.PV)
        self._units[unit.label] = unit, generator
        if external and unit.on:
            self._node(unit).angle = unit.number("va_degree", 0)
        if unit.on and unit.fields.get("reactive_capability_curve"):
            self.case.note("capability curves are not applied; the fixed reactive limits hold", unit.label)

    def _fixed_source(self, unit: Element) -> None:
        self._node(unit)
        power = scheduled_power(unit) if unit.on else 0j
        self.case.generators.append(
            GeneratorElement(unit.bus(), -power if unit.table == "storage" else power, unit.on)
        )
        self.case.generators[-1].name = _text(unit, "name")
        self._units[unit.label] = unit, self.case.generators[-1]

    def _load(self, load: Element) -> None:
        if load.on:
            node = self._node(load)
            power = scheduled_power(load)
            node.load += power
            node.current_load += _dependent(load, "i", power)
            node.impedance_load += _dependent(load, "z", power)

    def _shunt(self, shunt: Element) -> None:
        if shunt.on:
            node = self._node(shunt)
            scale = shunt.number("step", 1) * (node.kv / shunt.positive("vn_kv", node.kv)) ** 2
            node.shunt += shunt.pair("p_mw", "q_mvar").conjugate() * scale
            if shunt.fields.get("step_dependency_table"):
                self.case.note("step tables are not applied; every step counts the same", shunt.label)

    def _line(self, line: Element) -> None:
        ends = (line.bus("from_bus"), line.bus("to_bus"))
        kv = self._node(line, "from_bus").kv
        base_ohm = kv**2 / self.case.base_mva
        km = line.number("length_km")
        parallel = line.positive("parallel", 1)
        z = line.pair("r_ohm_per_km", "x_ohm_per_km") * km / parallel / base_ohm
        susceptance = 2 * math.pi * self._hertz * line.number("c_nf_per_km", 0) * 1e-9
        y = complex(line.number("g_us_per_km", 0) * 1e-6, susceptance) * km * parallel * base_ohm / 2
        rating = math.sqrt(3) * kv * line.number("max_i_ka", 0) * line.number("df", 1) * parallel
        # A line to a bus that is out of service stays charged from its other end.
        open_at = self._open["line", line.index] | {
            end for end in ends if not self.case.live(end, line.label)
        }
        self.case.branches.append(
            BranchElement(line.label, *ends, z, line.on, y, y, rating=rating, open_at=open_at)
        )

    def _trafo(self, trafo: Element) -> None:
        trafo = self._at_its_step(trafo)
        rated = {side: complex(trafo.positive(f"vn_{side}_kv")) for side in ("hv", "lv")}
        for changer in ("tap", "tap2"):
            if (side := trafo.fields.get(f"{changer}_side")) in rated:
                rated[side] *= self._tap(trafo, changer)
        mva = trafo.positive("sn_mva")
        parallel = trafo.positive("parallel", 1)
        link = BranchElement(
            trafo.label, trafo.bus("hv_bus"), trafo.bus("lv_bus"), _leakage(trafo, "") / (mva * parallel)
        )
        link.shift = trafo.number("shift_degree", 0)
        link.rating = mva * parallel * trafo.number("df", 1)
        self._add_winding(trafo, link, rated["hv"], rated["lv"], _magnetising(trafo, mva) * parallel)

    def _trafo3w(self, trafo: Element) -> None:
        trafo = self._at_its_step(trafo)
        mva = [trafo.positive(f"sn_{side}_mva") for side in _WINDINGS]
        # vk_hv is between hv and mv, vk_mv between mv and lv, vk_lv between lv and hv.
        pairs = [
            _leakage(trafo, f"_{side}") / min(mva[i], mva[(i + 1) % 3]) for i, side in enumerate(_WINDINGS)
        ]
        kind = BusType.PQ if trafo.on else BusType.ISOLATED
        star = self._inner_bus(trafo, "hv_bus", kind)
        legs = star_impedances(*pairs)
        for side, rating, z in zip(_WINDINGS, mva, legs, strict=True):
            inner = complex(trafo.positive("vn_hv_kv"))
            outer = complex(trafo.positive(f"vn_{side}_kv"))
            if trafo.fields.get("tap_side") == side:
                tap = self._tap(trafo, "tap")
                if not trafo.fields.get("tap_at_star_point"):
                    outer *= tap
                elif trafo.fields.get("tap_step_degree") is not None or "voltage_ratio" in trafo.fields:
                    inner /= tap
                elif tap != 1:
                    self.case.note(
                        "as in pandapower, a star-point tap needs tap_step_degree to act", trafo.label
                    )
            ends = [(star, inner), (trafo.bus(f"{side}_bus"), outer)]
            (start, start_kv), (end, end_kv) = reversed(ends) if side == "hv" else ends
            link = BranchElement(
                trafo.label, start, end, z, shift=trafo.number(f"shift_{side}_degree", 0), rating=rating
            )
            link.least = least_leg([z * self.case.base_mva for z in legs])
            has_core = side == (trafo.fields.get("loss_side") or "hv")
            self._add_winding(trafo, link, start_kv, end_kv, _magnetising(trafo, rating) if has_core else 0j)
        self.case.mark_windings()

    def _at_its_step(self, trafo: Element) -> Element:
        """With the ratio, angle and impedances of its row in the tap table."""
        if trafo.on and trafo.fields.get("tap_dependent_impedance"):
            self.case.note("impedance splines are not applied; the rated impedance holds", trafo.label)
        if self._tap_table is None or not (trafo.on and trafo.fields.get("tap_dependency_table")):
            return trafo
        wanted = trafo.number("id_characteristic_table"), trafo.number("tap_pos")
        for row in self._tap_table:
            if (row.fields.get("id_characteristic"), row.fields.get("step")) == wanted:
                self.used_tap_table = True
                given = {key: value for key, value in row.fields.items() if value is not None}
                return Element(trafo.table, trafo.index, trafo.fields | given)
        raise ValueError(f"trafo_characteristic_table has no step {wanted[1]:g} for table {wanted[0]:g}")

    def _tap(self, trafo: Element, changer: str) -> complex:
        """What a tap changer multiplies its winding's rated voltage by."""
        if changer == "tap" and "voltage_ratio" in trafo.fields:
            return cmath.rect(trafo.positive("voltage_ratio"), math.radians(trafo.number("angle_deg", 0)))
        before_version_3 = "Ideal" if trafo.fields.get(f"{changer}_phase_shifter") else "Ratio"
        kind = trafo.fields.get(f"{changer}_changer_type", before_version_3)
        steps = trafo.number(f"{changer}_pos", math.nan) - trafo.number(f"{changer}_neutral", math.nan)
        if math.isnan(steps):
            return 1
        size = steps * trafo.number(f"{changer}_step_percent", 0) / 100
        angle = math.radians(trafo.number(f"{changer}_step_degree", 0))
        if kind == "Ideal":
            return cmath.rect(1, steps * angle if angle else 2 * math.asin(size / 2))
        return 1 + cmath.rect(size, angle) if kind in ("Ratio", "Symmetrical") else 1

    def _add_winding(
        self, trafo: Element, link: BranchElement, start_kv: complex, end_kv: complex, core: complex
    ) -> None:
        """Finish a link whose impedance, like the core's admittance, is on 1 MVA and rated voltage."""
        start_pu = start_kv / self.case.bus(link.start, trafo.label).kv
        end_pu = end_kv / self.case.bus(link.end, trafo.label).kv
        link.tap = abs(start_pu / end_pu)
        link.shift += math.degrees(cmath.phase(start_pu / end_pu))
        rebase = abs(end_pu) ** 2 * self.case.base_mva
        z = link.z * rebase
        y = core / rebase
        # The T model, with the core between the two leakages, as a pi section.
        z_start = complex(
            z.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
            z.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
        )
        link.z = z + z_start * (z - z_start) * y
        if y and link.z:
            link.y_start, link.y_end = (z - z_start) * y / link.z, z_start * y / link.z
        link.open_at = self._open[trafo.table, trafo.index]
        dead = [end for end in (link.start, link.end) if not self.case.live(end, trafo.label)]
        link.on = trafo.on and link.open_at.issuperset(dead)
        self.case.branches.append(link)

    def _impedance(self, element: Element) -> None:
        rebase = self.case.base_mva / element.positive("sn_mva")
        z = element.pair("rft_pu", "xft_pu")
        if element.on and z != element.pair("rtf_pu", "xtf_pu"):
            self.case.note("asymmetric impedances are solved with their from-to value", element.label)
        shunts = (element.pair(f"g{end}_pu", f"b{end}_pu", 0) / rebase for end in "ft")
        link = BranchElement(
            element.label, element.bus("from_bus"), element.bus("to_bus"), z * rebase, element.on
        )
        link.y_start, link.y_end = shunts
        self.case.branches.append(link)

    def _ward(self, ward: Element) -> None:
        node = self._node(ward)
        on = ward.on and node.kind != BusType.ISOLATED
        if on:
            node.load += ward.pair("ps_mw", "qs_mvar")
            node.shunt += ward.pair("pz_mw", "qz_mvar").conjugate()
        if ward.table == "xward":
            inner = self._inner_bus(ward, "bus", BusType.PV if on else BusType.ISOLATED)
            z = ward.pair("r_ohm", "x_ohm") * self.case.base_mva / node.kv**2
            self.case.branches.append(BranchElement(ward.label, ward.bus(), inner, z, on))
            self.case.generators.append(GeneratorElement(inner, 0j, on, ward.number("vm_pu")))

    def _dc_line(self, line: Element) -> None:
        """A generator at each end, which holds the voltage there."""
        sent = abs(line.number("p_mw"))
        received = sent * (1 - line.number("loss_percent", 0) / 100) - line.number("loss_mw", 0)
        powers = (-sent, received) if line.number("p_mw") > 0 else (received, -sent)
        for end, power in zip(("from", "to"), powers, strict=True):
            generator = GeneratorElement(line.bus(f"{end}_bus"), power, line.on, line.number(f"vm_{end}_pu"))
            generator.qmin = line.number(f"min_q_{end}_mvar", -math.inf)
            generator.qmax = line.number(f"max_q_{end}_mvar", math.inf)
            generator.converter = True
            self._regulate(line, generator)


def _dependent(load: Element, kind: str, power: complex) -> complex:
    """The part of constant current (kind "i") or impedance. Before version 3.1, P and Q had one share."""
    both = load.number(f"const_{kind}_percent", 0)
    p, q = (load.number(f"const_{kind}_{part}_percent", both) / 100 for part in "pq")
    return complex(power.real * p, power.imag * q)


def _leakage(trafo: Element, side: str) -> complex:
    """The short-circuit impedance, p.u. of the rating."""
    size = trafo.number(f"vk{side}_percent")
    resistance = trafo.number(f"vkr{side}_percent")
    if abs(resistance) > abs(size):
        raise ValueError(f"vkr{side}_percent is larger than vk{side}_percent")
    return complex(resistance, math.copysign(math.sqrt(size**2 - resistance**2), size)) / 100


def _magnetising(trafo: Element, rating: float) -> complex:
    """The core's admittance, in MVA at rated voltage."""
    loss = trafo.number("pfe_kw", 0) / 1e3
    size = trafo.number("i0_percent", 0) / 100 * rating
    return complex(loss, -math.sqrt(max(size**2 - loss**2, 0)))
