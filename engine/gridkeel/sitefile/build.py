"""From the site file's engineering units to the per-unit network. This is the only place where that happens."""

import math
from dataclasses import dataclass

import numpy as np

from gridkeel import network as net
from gridkeel.dynamics import Detail
from gridkeel.sitefile import schema


@dataclass(frozen=True)
class Base:
    """The per-unit base at one bus."""

    kva: float
    kv: float
    hz: float

    @property
    def ohm(self) -> float:
        return 1e3 * self.kv**2 / self.kva

    def power(self, value: float | None, absent: float = math.inf) -> float:
        return absent if value is None else value / self.kva

    def current(self, amperes: float | None) -> float:
        return math.inf if amperes is None else amperes * math.sqrt(3) * self.kv / self.kva

    def reactance(self, millihenry: float) -> float:
        return 2 * math.pi * self.hz * millihenry * 1e-3 / self.ohm

    def susceptance(self, microfarad: float) -> float:
        return 2 * math.pi * self.hz * microfarad * 1e-6 * self.ohm

    def impedance(self, given: schema.Impedance) -> complex:
        return complex(given.r_ohm, given.x_ohm or 0) / self.ohm + 1j * self.reactance(given.l_mh or 0)

    def m(self, hz_per_kw: float) -> float:
        return hz_per_kw * self.kva / self.hz

    def n(self, v_per_kvar: float) -> float:
        return v_per_kvar * self.kva / (1e3 * self.kv)


def _inner_loops(given: schema.InnerLoops, base: Base) -> net.InnerLoops:
    return net.InnerLoops(
        xf=base.reactance(given.lf_mh),
        rf=given.rf_ohm / base.ohm,
        bf=base.susceptance(given.cf_uf),
        feedforward=given.feedforward,
        kpv=given.kpv * base.ohm,
        kiv=given.kiv * base.ohm,
        kpc=given.kpc / base.ohm,
        kic=given.kic / base.ohm,
    )


def _inverter(given: schema.Inverter, node: int, base: Base) -> net.Unit:
    dynamics: net.FormingDynamics | net.FollowingDynamics
    if given.power_filter_rad_s is None:
        dynamics = net.FollowingDynamics(given.current_loop_ms / 1e3, 2 * math.pi * given.pll_hz)
    else:
        dynamics = net.FormingDynamics(
            given.power_filter_rad_s, _inner_loops(given.inner_loops, base) if given.inner_loops else None
        )
    allowed = given.droop_range or schema.DroopRange()
    return net.Unit(
        name=given.name,
        node=node,
        control=net.Control.FORMING if given.control == "grid-forming" else net.Control.FOLLOWING,
        p_min=base.power(given.p_min_kw),
        p_max=base.power(given.p_max_kw),
        q_min=base.power(given.q_min_kvar),
        q_max=base.power(given.q_max_kvar),
        s_max=base.power(given.s_max_kva),
        cost=net.Cost(given.cost.per_kw2_h * base.kva**2, given.cost.per_kwh * base.kva, given.cost.per_h),
        p_set=base.power(given.setpoint.p_kw),
        q_set=base.power(given.setpoint.q_kvar),
        v_set=given.setpoint.v_pu,
        coupling=base.impedance(given.coupling) if given.coupling else 0j,
        m=base.m(given.droop.hz_per_kw) if given.droop else 0.0,
        n=base.n(given.droop.v_per_kvar) if given.droop else 0.0,
        m_range=(base.m(allowed.hz_per_kw[0]), base.m(allowed.hz_per_kw[1])) if allowed.hz_per_kw else None,
        n_range=(base.n(allowed.v_per_kvar[0]), base.n(allowed.v_per_kvar[1])) if allowed.v_per_kvar else None,
        dynamics=dynamics,
    )


def _connection(given: schema.Connection, node: int, base: Base) -> net.Unit:
    buy = given.import_per_kwh * base.kva
    sell = buy if given.export_per_kwh is None else given.export_per_kwh * base.kva
    return net.Unit(
        name=given.name,
        node=node,
        control=net.Control.STIFF,
        p_min=base.power(given.p_min_kw, -math.inf),
        p_max=base.power(given.p_max_kw),
        q_min=base.power(given.q_min_kvar, -math.inf),
        q_max=base.power(given.q_max_kvar),
        s_max=base.power(given.s_max_kva),
        cost=net.Cost(linear=buy) if sell == buy else net.Cost(pieces=((buy, 0.0), (sell, 0.0))),
        v_set=given.v_pu,
    )


def _branches(lines: list[schema.Line], node: dict[str, int], base: dict[str, Base]) -> net.Branches:
    charging = np.array([0.5j * base[line.start].susceptance(line.c_uf) for line in lines], dtype=complex)
    return net.Branches(
        names=tuple(line.name for line in lines),
        start=np.array([node[line.start] for line in lines], dtype=np.int64),
        end=np.array([node[line.end] for line in lines], dtype=np.int64),
        z=np.array([base[line.start].impedance(line) for line in lines], dtype=complex),
        shunt_start=charging,
        shunt_end=charging,
        ratio=np.ones(len(lines), dtype=complex),
        s_max=np.array([base[line.start].power(line.s_max_kva) for line in lines]),
        i_max=np.array([base[line.start].current(line.i_max_a) for line in lines]),
    )


def most_detailed(file: schema.SiteFile) -> Detail:
    """The most detailed model that the site has data for. Inner loops always count; lines unless it says not."""
    if any(inverter.inner_loops for inverter in file.inverter):
        return "full"
    return "reduced" if file.stability.model == "reduced" else "network"


def build_network(file: schema.SiteFile) -> net.Network:
    largest = max([1.0, *(abs(unit.p_max_kw) for unit in file.inverter), *(load.p_kw for load in file.load)])
    kva, hz = file.grid.base_kva or 10.0 ** round(math.log10(largest)), file.grid.frequency_hz
    node = {bus.name: k for k, bus in enumerate(file.bus)}
    base = {bus.name: Base(kva, bus.kv, hz) for bus in file.bus}
    return net.Network(
        base_kva=kva,
        frequency_hz=hz,
        frequency_tolerance=file.grid.frequency_tolerance_hz / hz,
        follows_frequency=most_detailed(file) != "reduced",
        nodes=net.Nodes(
            names=tuple(node),
            kv=np.array([bus.kv for bus in file.bus]),
            v_min=np.array([bus.v_min_pu for bus in file.bus]),
            v_max=np.array([bus.v_max_pu for bus in file.bus]),
            shunt=np.zeros(len(node), dtype=complex),
        ),
        branches=_branches(file.line, node, base),
        loads=net.Loads(
            names=tuple(load.name for load in file.load),
            node=np.array([node[load.bus] for load in file.load], dtype=np.int64),
            s=np.array([complex(load.p_kw, load.q_kvar) / kva for load in file.load], dtype=complex),
            impedance=np.array([load.model == "impedance" for load in file.load], dtype=bool),
        ),
        units=(
            *(_inverter(unit, node[unit.bus], base[unit.bus]) for unit in file.inverter),
            *(_connection(unit, node[unit.bus], base[unit.bus]) for unit in file.connection),
        ),
    )
