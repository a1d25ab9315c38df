"""Each format's documented fields that change a power flow, an optimum or a contingency: is one applied,
warned of or refused? Each is changed in turn. Those that are "idle" change no answer in their own tool.
"""

import json
import re
import warnings
from copy import deepcopy
from pathlib import Path

import numpy as np
import pandapower as pp
import pytest
from opf.nets import changed, ring, with_dc_line, with_impedance, with_load, with_transformers, with_ward
from pandapower.network_structure import get_structure_dict
from pypower import idx_brch, idx_bus, idx_gen

from gnn_lse import GridWarning, InputError, load_case
from gnn_lse.grid.columns import Branch
from gnn_lse.grid.grid import Grid, costs_and_limits_of, extra_opf_data_of, network_of, tables_of
from gnn_lse.io.cases.pandapower.document import document_of
from gnn_lse.io.cases.pandapower.reader import read_pandapower
from gnn_lse.opf.problem.structure import problem_of

DATA = Path(__file__).parents[1] / "data"


def reading(case):
    """All that answers depend on, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GridWarning)
        grid = (
            Grid(read_pandapower(case, "net"))
            if isinstance(case, dict) and "_object" in case
            else load_case(case)
        )
        digest = len(costs_and_limits_of(grid).gencost) and problem_of(grid).digest
    n, ratings = network_of(grid), tables_of(grid).branch[:, Branch.RATE_A : Branch.TAP]
    parts = n.ybus().toarray(), n.kind, n.stored_va[n.slack], n.qg, n.gen_on, n.gen_bus, *n.devices, ratings
    limits = (
        grid.pmin,
        grid.pmax,
        grid.qmin,
        grid.qmax,
        grid.vmin,
        grid.vmax,
        extra_opf_data_of(grid).max_loading,
    )
    values = (*parts, *limits, grid.pd, grid.qd, grid.pg, grid.vg)
    told = {str(each.message) for each in caught if each.category is GridWarning}
    told = {
        text for text in told if not re.search("no path to a slack|conflicting voltage", text)
    }  # by-products
    return (digest, [each.tobytes() for each in values]), told


def verdict(before, case):
    try:
        meaning, told = reading(case)
    except InputError:
        return "refused"
    return "warned" if told - before[1] else "applied" if meaning != before[0] else "idle"


def fields(listed):
    """From "name" or "name=JSON" by verdict, to (name, value or None, verdict)."""
    for expected, names in listed.items():
        for name, _, value in (entry.partition("=") for entry in names.split()):
            yield name, json.loads(value) if value else None, expected


def other(value):
    if isinstance(value, bool | np.bool_):
        return not value
    return 0.37 if value is None or value != value else value * 1.01 + 0.013


def check(listed, base, edited):
    before = reading(base)
    found = {(name, str(value)): verdict(before, edited(name, value)) for name, value, _ in fields(listed)}
    assert found == {(name, str(value)): expected for name, value, expected in fields(listed)}


MATPOWER = {
    "bus": {
        "applied": "BUS_TYPE=1 PD QD GS BS VA VMAX VMIN",
        "idle": "BUS_AREA=2 VM BASE_KV ZONE=2",
        "refused": "BUS_I=2",
    },
    "gen": {
        "applied": "GEN_BUS=2 PG QMAX QMIN VG PMAX PMIN GEN_STATUS=0",
        "warned": "PC1 PC2",  # the four Q values of the curve mean nothing without these
        "idle": "QG MBASE QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    },
    "branch": {
        "applied": "F_BUS=1 T_BUS=4 BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS=0 "
        "ANGMIN=-9 ANGMAX=9"
    },
    "gencost": {"applied": "3=2 4 5 6", "idle": "1 2", "refused": "0=3"},
    "mpc": {
        "applied": "baseMVA=50",
        "warned": "A=[[1]] N=[[1]] if=[[1]] reserves=[[1]] softlims=[[1]] user_constraints=[[1]] "
        "userfcn=[[1]] "
        "dcline=[[1,2,1]] bus3p=[[1]] busdc=[[1]] storage=[[1]]",
        "idle": "areas=[[1,1]] gentype=[[1]] genfuel=[[1]]",
    },
}


@pytest.mark.parametrize("table", MATPOWER)
def test_matpower(table):
    base = load_case(DATA / "limits/m_opf_version1_costs.m").to_ppc()
    columns, row = vars(idx_bus) | vars(idx_gen) | vars(idx_brch), int(table in ("gen", "branch"))

    def edited(name, value):
        ppc = deepcopy(base)
        if table == "mpc":
            return ppc | {name: value}
        at = (4 if name == "BUS_TYPE" else row), columns[name] if name in columns else int(name)
        ppc[table][at] = other(ppc[table][at]) if value is None else value
        return ppc

    check(MATPOWER[table], base, edited)
    assert table == "mpc" or len(list(fields(MATPOWER[table]))) == base[table].shape[1]


LIMITS = "min_p_mw max_p_mw min_q_mvar max_q_mvar"
TAP = 'tap_side="lv" tap_neutral tap_step_percent tap_step_degree tap_pos tap_changer_type="Ideal"'
LOADING = "max_loading_percent max_loading_percent_nminus1"
PHASES = "bus=2 p_a_mw q_a_mvar p_b_mw q_b_mvar p_c_mw q_c_mvar scaling in_service"
PANDAPOWER = {
    "bus": {"applied": "vn_kv min_vm_pu max_vm_pu in_service"},
    "load": {
        "applied": f"bus=2 p_mw q_mvar scaling {LIMITS}",
        "warned": "controllable in_service",  # of its cost, which is then left out
        "refused": "const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent",  # by dispatch
    },
    "sgen": {
        "applied": f"bus=2 p_mw q_mvar scaling controllable in_service {LIMITS}",
        "warned": "reactive_capability_curve=true",
    },
    "storage": {
        "applied": f"bus=2 p_mw q_mvar scaling controllable in_service {LIMITS}",
        "idle": "soc_percent min_e_mwh max_e_mwh",
    },
    "gen": {
        "applied": f"bus=3 p_mw vm_pu scaling slack controllable in_service min_vm_pu=0.99 "
        f"max_vm_pu=1.01 {LIMITS}",
        "warned": "reactive_capability_curve=true",
    },
    "ext_grid": {"applied": f"bus=4 vm_pu va_degree controllable in_service {LIMITS}"},
    "motor": {
        "applied": "bus=2 pn_mech_mw loading_percent cos_phi efficiency_percent scaling in_service",
        "idle": "cos_phi_n efficiency_n_percent lrc_pu vn_kv rx",
    },
    "asymmetric_load": {"applied": PHASES},
    "asymmetric_sgen": {"applied": PHASES},
    "shunt": {
        "applied": "bus=2 q_mvar p_mw vn_kv step=2 in_service",
        "warned": "step_dependency_table=true",
        "idle": "max_step=5",
    },
    "switch": {"applied": 'bus=3 element=1 et="t" closed', "idle": "z_ohm in_ka"},  # one at a line
    "line": {
        "applied": "from_bus=1 to_bus=2 length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km "
        "max_i_ka df "
        f"parallel=2 in_service {LOADING}",
        "idle": "alpha temperature_degree_celsius",  # but for a stored option, which is warned of
    },
    "trafo": {
        "applied": "hv_bus=2 lv_bus=5 sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw "
        "i0_percent shift_degree "
        f"in_service parallel=2 df leakage_resistance_ratio_hv leakage_reactance_ratio_hv {TAP} {LOADING}",
        "warned": "tap_dependent_impedance=true",
        "refused": "tap_dependency_table=true",  # without its table
        "idle": "tap_min tap_max",
    },
    "trafo3w": {
        "applied": "hv_bus=2 mv_bus=4 lv_bus=4 in_service sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv "
        "vn_mv_kv vn_lv_kv vk_hv_percent "
        "vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent "
        f"shift_mv_degree shift_lv_degree tap_at_star_point {TAP} {LOADING}",
        "refused": "tap_dependency_table=true",
        "idle": "tap_min tap_max",
    },
    "impedance": {
        "applied": "from_bus=1 to_bus=3 gf_pu bf_pu gt_pu bt_pu sn_mva in_service",
        "warned": "rft_pu xft_pu rtf_pu xtf_pu",  # then they differ by direction
    },
    "dcline": {
        "applied": "from_bus=7 to_bus=3 p_mw loss_percent loss_mw vm_from_pu max_p_mw "
        "min_q_from_mvar min_q_to_mvar "
        "max_q_from_mvar max_q_to_mvar in_service vm_to_pu",
    },
    "ward": {"applied": "bus=2 ps_mw qs_mvar qz_mvar pz_mw in_service"},
    "xward": {"applied": "bus=2 ps_mw qs_mvar qz_mvar pz_mw r_ohm x_ohm vm_pu in_service"},
    "poly_cost": {
        "applied": "cp0_eur cp1_eur_per_mw cp2_eur_per_mw2 cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2",
        "warned": 'element=9 et="ward"',
        "idle": "redispatch_up_eur_per_mw redispatch_down_eur_per_mw",
    },
    "pwl_cost": {
        "applied": 'power_type="q" points=[[0,9,2]]',
        "warned": 'element=9 et="sgen"',  # that sgen has a cost already
    },
}
# Labels, short-circuit data, and what counts only through a field above or a stored option.
DESCRIPTIVE = {
    *(
        "name",
        "type",
        "zone",
        "geo",
        "std_type",
        "sn_mva",
        "sn_a_mva",
        "sn_b_mva",
        "sn_c_mva",
        "current_source",
    ),
    *("curve_style", "id_q_capability_characteristic", "id_characteristic_table", "slack_weight"),
}


@pytest.fixture(scope="module")
def net():
    net = with_dc_line(with_ward(with_impedance(with_load(with_transformers(ring())))))
    net.load.drop([0, 1, 2], inplace=True)
    limits = {"min_p_mw": -1, "max_p_mw": 1, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_pwl_cost(
        net, pp.create_storage(net, 1, 0.5, 9, controllable=True, **limits), "storage", [[-1, 1, 3]]
    )
    pp.create_motor(net, 1, 1, 0.9)
    pp.create_asymmetric_load(net, 1, 0.1)
    pp.create_asymmetric_sgen(net, 1, 0.1)
    pp.create_shunt(net, 1, 2)
    pp.create_ward(net, 1, 1, 1, 1, 1)
    pp.create_switch(net, 2, 2, "l", closed=False)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 1, "tap_step_percent": 1.5, "tap_step_degree": 0.0}
    return document_of(
        changed(net, **dict.fromkeys(("trafo", "trafo3w"), tap | {"tap_changer_type": "Ratio"}))
    )


@pytest.mark.parametrize("table", PANDAPOWER)
def test_pandapower(net, table):
    def edited(name, value):
        frame = (document := deepcopy(net))["_object"][table]["_object"]
        rows = [dict(zip(frame["columns"], row, strict=True)) for row in frame["data"]]
        row = rows[{"line": 3, "bus": 3}.get(table, 0)]
        row[name] = other(row.get(name)) if value is None else value
        frame |= {"columns": list(row), "data": [[each.get(key) for key in row] for each in rows]}
        return document

    check(PANDAPOWER[table], net, edited)
    assert set(get_structure_dict()[table]) <= {name for name, *_ in fields(PANDAPOWER[table])} | DESCRIPTIVE


def test_pandapowers_other_tables_are_warned_of():
    tables = {name: columns for name, columns in get_structure_dict().items() if isinstance(columns, dict)}
    others = {name for name in tables if not name.startswith(("res_", "_"))} - set(PANDAPOWER)
    assert {name for name in others if "in_service" not in tables[name]} <= {"measurement", "group"}
    for name in others - {"measurement", "group"}:
        net = ring()
        net[name] = net.bus[["in_service"]]
        with pytest.warns(GridWarning, match=f"not modelled.*{name} 0"):
            load_case(net)


POWERMODELS = {
    "bus": {"applied": "vmin vmax va", "idle": "vm base_kv area=2 zone=2", "warned": "bus_type=1"},
    "load": {"applied": "load_bus=4 pd qd status=0", "warned": "dispatchable=true"},
    "shunt": {"applied": "shunt_bus=4 gs bs status=0", "warned": "dispatchable=true"},
    "gen": {
        "applied": "gen_bus=4 pg pmin pmax qmin qmax vg gen_status=0 cost=[0,0,1,5,2,11] model=2 ncost=2",
        "warned": "pc1 pc2",
        "idle": "qg mbase startup shutdown ramp_agc ramp_10 ramp_30 ramp_q apf",
    },
    "branch": {
        "applied": "f_bus=4 t_bus=4 br_r br_x g_fr b_fr g_to b_to tap shift br_status=0 rate_a "
        "rate_b rate_c angmin angmax",
        "warned": "c_rating_a",  # beside rate_a
        "idle": "transformer",
    },
    "dcline": {
        "applied": "f_bus=2 t_bus=2 pf pt vf vt br_status=0 loss0 loss1 pminf pmaxf pmint pmaxt "
        "qminf qmaxf qmint qmaxt "
        "cost=[7,0]",
        "idle": "qf qt",
    },
    "switch": {"applied": "state=1", "warned": "thermal_rating current_rating", "idle": "psw qsw"},
    "storage": {"warned": "status=1"},
    "data": {"applied": "baseMVA=50", "refused": "multinetwork=true conductors=3"},
}


@pytest.mark.parametrize("table", POWERMODELS)
def test_powermodels(table, tmp_path):
    base = json.loads((DATA / "formats/powermodels.json").read_text())
    line = {
        "f_bus": 11,
        "t_bus": 4,
        "pf": 0.1,
        "pt": -0.09,
        "vf": 1.01,
        "vt": 1.01,
        "loss0": 0,
        "loss1": 0.02,
    }
    line |= {
        f"{power}m{side}{end}": size
        for power in "pq"
        for side, size in (("in", -1), ("ax", 1))
        for end in "ft"
    }
    base["dcline"] = {"1": line} if table == "dcline" else {}
    base["shunt"] = {"1": {"index": 1, "shunt_bus": 11, "gs": 0, "bs": 0.1, "status": 1}}
    base["switch"] = {"1": {"index": 1, "f_bus": 2, "t_bus": 4, "state": 0, "status": 1}}
    base["storage"] = {"1": {"index": 1, "storage_bus": 4, "ps": 0.1, "qs": 0, "status": 0}}

    def edited(name, value):
        data = deepcopy(base)
        element = data if table == "data" else data[table][{"bus": "7", "gen": "2"}.get(table, "1")]
        element |= {name: other(element.get(name)) if value is None else value} if name else {}
        (path := tmp_path / "case.json").write_text(json.dumps(data))
        return path

    check(POWERMODELS[table], edited("", None), edited)


# By the line of features.raw, whose fields are all named, in order.
RAW = {
    "1,'NORTH'": (
        "I NAME BASKV IDE AREA ZONE OWNER VM VA NVHI NVLO EVHI EVLO",
        {"applied": "VA NVHI NVLO", "warned": "IDE=2", "refused": "I=2"},
    ),
    "3,'1', 1, 1, 1, 60": (
        "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT",
        {"applied": "I=2 STATUS=0 PL QL IP IQ YP YQ"},
    ),
    "3,'1', 1, 0.5": ("I ID STATUS GL BL", {"applied": "I=2 STATUS=0 GL BL"}),
    "4,'1', 40": (
        "I ID PG QG QT QB VS IREG MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB O1 F1 O2 F2 O3 F3 O4 F4 WMOD WPF",
        {"applied": "I=2 PG QT QB VS IREG=3 STAT=0 RMPCT PT PB WMOD=2", "warned": "WMOD=4"},
    ),
    "3, 5,'1'": (
        "I J CKT R X B RATEA RATEB RATEC GI BI GJ BJ ST MET LEN O1 F1",
        {"applied": "I=2 J=2 R X B RATEA RATEB RATEC GI BI GJ BJ ST=0"},
    ),
    "2, 3, 0,": (
        "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT O1 F1",
        {"applied": "I=1 J=5 CW=1 CZ=1 MAG1 MAG2 STAT=0 CM=2"},
    ),
    "0.003, 0.12": ("R1-2 X1-2 SBASE1-2", {"applied": "R1-2 X1-2 SBASE1-2"}),
    "225.5": (
        "WINDV1 NOMV1 ANG1 RATA1 RATB1 RATC1 COD1 CONT1 RMA1 RMI1 VMA1 VMI1 NTP1 TAB1 CR1 CX1 CNXA1",
        {"applied": "WINDV1 ANG1 RATA1 RATB1 RATC1", "warned": "COD1=1 TAB1=1"},
    ),
    "115.5": ("WINDV2 NOMV2", {"applied": "WINDV2"}),
    "5, 0, 0, 1": (
        "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT N1 B1",
        {"applied": "I=3 STAT=0 BINIT", "warned": "MODSW=1"},
    ),
}


@pytest.mark.parametrize("start", RAW)
def test_raw(start, tmp_path):
    lines, names = (DATA / "formats/features.raw").read_text().splitlines(), RAW[start][0].split()
    at = next(k for k, line in enumerate(lines) if line.startswith(start))
    cells = lines[at].split(",") + ["0", "1", "0", "1", "0", "1", "0", "0.9"] * ("WMOD" in names)
    assert len(cells) == len(names)

    def edited(name, value):
        own = dict(zip(names, cells, strict=True))
        own |= {name: str(other(float(own[name])) if value is None else value)} if name else {}
        (path := tmp_path / "case.raw").write_text(
            "\n".join([*lines[:at], ",".join(own.values()), *lines[at + 1 :]])
        )
        return path

    listed = {name for name, *_ in fields(RAW[start][1])}
    idle = [name for name, cell in zip(names, cells, strict=True) if name not in listed and "." in cell]
    check(RAW[start][1] | {"idle": " ".join(idle)}, edited("", None), edited)


@pytest.mark.parametrize(
    ("name", "told"),
    [("m_opf_capability_curve.m", "capability"), ("mat_opf_user_constraint.mat", "constraints mpc.A")],
)
def test_what_dispatch_leaves_out_is_no_concern_of_a_power_flow(name, told):
    with warnings.catch_warnings(action="error"):
        grid = load_case(DATA / "limits" / name)
    with pytest.warns(GridWarning, match=told):
        problem_of(grid)
