"""A small pandapower network to vary."""

import copy
from functools import cache

import pandapower as pp

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


@cache
def _feeder():
    net = pp.create_empty_network(sn_mva=10, add_stdtypes=True)
    for name, kv in (("hv", 110), ("mv", 20), ("mid", 20), ("far", 20)):
        pp.create_bus(net, kv, name=name, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.02, min_p_mw=-50, max_p_mw=50, min_q_mvar=-50, max_q_mvar=50)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", max_loading_percent=100)
    for start, end in ((1, 2), (2, 3), (1, 3)):
        pp.create_line(net, start, end, 3, CABLE, max_loading_percent=100)
    pp.create_load(net, 2, 4, 1)
    pp.create_load(net, 3, 6, 2)
    pp.create_sgen(net, 3, 1, 0.2, controllable=True, min_p_mw=0, max_p_mw=8, min_q_mvar=-2, max_q_mvar=2)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, 0, "sgen", 60)
    return net


def feeder():
    return copy.deepcopy(_feeder())


def saved(folder, net):
    pp.to_json(net, str(folder / "net.json"))
    return folder / "net.json"
