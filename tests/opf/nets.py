"""Small pandapower nets, each with one kind of limit or control that binds."""

import pickle
import warnings
from functools import cache

import pandapower as pp

from gnn_lse import load_case

WIDE = {"min_p_mw": -300, "max_p_mw": 300, "min_q_mvar": -200, "max_q_mvar": 200}


def line(net, start, end, km, **more):
    more = {"max_loading_percent": 100} | more
    return pp.create_line_from_parameters(net, start, end, km, 0.12, 0.39, 9.5, 0.47, **more)


def bus(net, kv=110):
    return pp.create_bus(net, kv, min_vm_pu=0.95, max_vm_pu=1.05)


def ring(level=1.0, sn_mva=100, gen=True):
    return pickle.loads(_ring(level, sn_mva, gen))


@cache
def _ring(level, sn_mva, gen):
    """Four buses, a cheap external grid and a dear unit."""
    net = pp.create_empty_network(sn_mva=sn_mva)
    for _ in range(4):
        bus(net)
    for start, km in enumerate((31, 24, 42, 55)):
        line(net, start, (start + 1) % 4, km)
    for at, p, q in ((1, 48, 14), (2, 37, 11), (3, 22, 6)):
        pp.create_load(net, at, p * level, q * level, controllable=False)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, controllable=True, **WIDE), "ext_grid", 20)
    if gen:
        limits = {"min_p_mw": 0, "max_p_mw": 90, "min_q_mvar": -40, "max_q_mvar": 40}
        pp.create_poly_cost(net, pp.create_gen(net, 2, 10, controllable=True, **limits), "gen", 55)
    return pickle.dumps(net)  # which is much quicker to load than to build


def changed(net, **tables):
    for table, columns in tables.items():
        for column, value in columns.items():
            net[table][column] = value
    return net


def with_load(net, pwl=False):
    limits = {"min_p_mw": 0, "max_p_mw": 18, "min_q_mvar": 0.5, "max_q_mvar": 4}
    load = pp.create_load(net, 3, 2, 1, controllable=True, **limits)
    if pwl:
        pp.create_pwl_cost(net, load, "load", [[0, 7, -35], [7, 18, -5]])
    else:
        pp.create_poly_cost(net, load, "load", -35)
    return net


def with_dc_line(net, p_mw=10, price=0, loss_percent=1):
    """From a second island, whose power is cheaper."""
    far, near = bus(net), bus(net)
    line(net, far, near, 2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, far, controllable=True, **WIDE), "ext_grid", 8)
    ends = (near, 2) if p_mw > 0 else (2, near)
    pp.create_dcline(net, *ends, p_mw, loss_percent, 0.2, 1, 1, max_p_mw=60)
    changed(
        net,
        dcline={
            f"{side}_q_{end}_mvar": q for side, q in (("min", -20.0), ("max", 20.0)) for end in ("from", "to")
        },
    )
    if price:
        pp.create_poly_cost(net, 0, "dcline", price)
    return net


def with_second_grid(net):
    pp.create_poly_cost(
        net, pp.create_ext_grid(net, 2, controllable=True, **WIDE | {"min_p_mw": 0}), "ext_grid", 45
    )
    return net


def with_twin(net):
    limits = {"min_p_mw": 0, "max_p_mw": 90, "min_q_mvar": -40, "max_q_mvar": 40}
    pp.create_poly_cost(net, pp.create_gen(net, 2, 10, controllable=True, **limits), "gen", 50)
    return changed(net, poly_cost={"cq2_eur_per_mvar2": [2, 0.01, 1]})


def transformer(net, *buses, vk=10.2, **more):
    ratings = 110, 20, 10, 40, 25, 15
    pp.create_transformer3w_from_parameters(
        net, *buses, *ratings, vk, 10.6, 11, 0.3, 0.32, 0.35, 30, 0.1, **more
    )


def with_transformers(net, shift=0):
    """Cheap units behind both kinds."""
    low, middle, lowest = bus(net, 20), bus(net, 20), bus(net, 10)
    pp.create_transformer_from_parameters(
        net, 1, low, 40, 110, 20, 0.28, 15, 15, 0.07, shift, max_loading_percent=50
    )
    transformer(net, 3, middle, lowest, max_loading_percent=70)
    for at in (low, middle):
        limits = {"min_p_mw": 0, "max_p_mw": 35, "min_q_mvar": -3, "max_q_mvar": 3}
        pp.create_poly_cost(net, pp.create_sgen(net, at, 1, controllable=True, **limits), "sgen", 6)
    return net


def with_impedance(net):
    pp.create_impedance(net, 0, 2, 0.002, 0.02, 20)
    return net


def with_ward(net):
    pp.create_xward(net, 3, 2, 1, 0, 0, 1, 150, 1.0)
    return changed(net, bus={"min_vm_pu": 0.98})


def with_coupler(net):
    """The external grid is behind it, and is set above both buses' bands."""
    net.ext_grid["bus"] = far = bus(net)
    pp.create_switch(net, 0, far, "b")
    return changed(net, ext_grid={"controllable": False, "vm_pu": 1.06})


NETS = {
    "current": lambda: changed(ring(1.6), bus={"min_vm_pu": 0.85, "max_vm_pu": 0.95}),
    "max_loading": lambda: changed(ring(), line={"max_loading_percent": 50.0}),
    "max_loading_above": lambda: changed(ring(1.5), line={"max_loading_percent": 130.0}),
    "no_max_loading": lambda: changed(ring(1.5), line={"max_loading_percent": float("nan")}),
    "ext_grid_voltage": lambda: changed(ring(), ext_grid={"controllable": False}, bus={"min_vm_pu": 0.97}),
    "gen_voltage": lambda: changed(ring(), gen={"controllable": False, "vm_pu": 0.98}),
    "gen_band": lambda: changed(ring(), gen={"min_vm_pu": 0.96, "max_vm_pu": 0.98}),
    "two_ext_grids": lambda: with_second_grid(ring(gen=False)),
    "load": lambda: with_load(ring()),
    # runopp takes loss_mw for p.u., so it is right on this base alone.
    "dcline": lambda: with_dc_line(ring(sn_mva=1)),
    "dcline_cost": lambda: with_dc_line(ring(sn_mva=1), price=11.9),
    "dcline_reversed": lambda: with_dc_line(ring(sn_mva=1), -10, loss_percent=0),
    "q_costs_on_one_bus": lambda: with_twin(ring()),
    "transformers": lambda: with_transformers(ring()),
    "impedance": lambda: with_impedance(ring()),
    "xward": lambda: with_ward(ring()),
    "coupler": lambda: with_coupler(ring()),
}


def grid_of(net):
    with warnings.catch_warnings(action="ignore"):
        return load_case(net)
