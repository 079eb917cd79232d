"""Seeded site files of ordinary small microgrids. docs/paired-runs.md lists the ranges."""

import math
from random import Random


def rounded(value):
    """To four figures, as a data sheet gives them."""
    if isinstance(value, dict):
        return {key: rounded(own) for key, own in value.items()}
    if isinstance(value, list):
        return [rounded(own) for own in value]
    return float(f"{value:.4g}") if isinstance(value, float) else value


def _shares(random: Random, total: float, count: int) -> list[float]:
    weights = [random.uniform(1, 3) for _ in range(count)]
    return [total * weight / sum(weights) for weight in weights]


def _genset(random: Random, kw: float, droop_pct: float) -> dict:
    per_kwh = random.uniform(0.22, 0.40)
    return {
        "p_min_kw": kw * random.uniform(0.2, 0.3),
        "p_max_kw": kw,
        "q_min_kvar": -0.3 * kw,
        "q_max_kvar": 0.75 * kw,
        "s_max_kva": kw / 0.8,
        "cost": {"per_kwh": per_kwh, "per_h": 0.1 * per_kwh * kw},
        "rotor": {
            "inertia_s": random.uniform(0.8, 2),
            "damping_pu": 2,
            "r_pu": 0.015,
            "xd_pu": random.uniform(1.8, 2.8),
            "xq_pu": random.uniform(1, 1.5),
            "xd1_pu": random.uniform(0.18, 0.28),
            "td1_s": random.uniform(1.5, 2.5),
        },
        "exciter": {"ka": 100, "ta_s": 0.02, "te_s": 0.2, "kf": 0.03, "vr_min_pu": 0, "vr_max_pu": 6}
        | {"droop_pct": random.uniform(3, 5)},
        "governor": {"droop_pct": droop_pct, "valve_s": 0.1, "lag_s": random.uniform(0.1, 0.3)}
        | {"valve_min_pu": 0, "valve_max_pu": 0.88},  # 110% of its prime rating
    }


def _battery(random: Random, kw: float, volts: float, hz: float) -> dict:
    kva = 1.1 * kw
    x_ohm = random.uniform(0.1, 0.2) * volts**2 / (1e3 * kva)
    low, high = random.choices([(25, 80), (10.5, 15), (85, 89.5)], [8, 1, 1])[0]
    return {
        "control": "grid-forming",
        "p_min_kw": -kw,
        "p_max_kw": kw,
        "q_min_kvar": -0.6 * kw,
        "q_max_kvar": 0.6 * kw,
        "s_max_kva": kva,
        "coupling": {"r_ohm": x_ohm / 5, "x_ohm": x_ohm},
        "power_filter_rad_s": 31.4,
        "droop": {
            "hz_per_kw": random.uniform(0.01, 0.02) * hz / kw,
            "v_per_kvar": random.uniform(0.03, 0.05) * volts / kva,
        },
        "battery": {
            "capacity_kwh": kw * random.uniform(1, 4),
            "soc_pct": random.uniform(low, high),
            "terminal_pct": random.uniform(30, 60),
            "wear_per_kwh": random.uniform(0.01, 0.04),
        },
    }


def _lines(random: Random, parents: dict[str, str], loads: list, sources: list, volts: float) -> list[dict]:
    """Each cable is sized for the greater of the load and the generation beyond it."""
    drawn, given = (dict.fromkeys([*parents, "b1"], 0.0) for _ in range(2))
    for load in loads:
        drawn[load["bus"]] += math.hypot(load["p_kw"], load["q_kvar"])
    for source in sources:
        given[source["bus"]] += source.get("s_max_kva") or source["p_kw"]
    lines, smallest = [], 0.1 * sum(drawn.values())
    for bus, parent in reversed(parents.items()):
        drawn[parent] += drawn[bus]
        given[parent] += given[bus]
        kva = max(drawn[bus], given[bus], smallest) * random.uniform(1.25, 1.6)
        ohm, angle = random.uniform(0.005, 0.025) * volts**2 / (1e3 * kva), math.atan(random.uniform(0.4, 1.5))
        impedance = {"r_ohm": ohm * math.cos(angle), "x_ohm": ohm * math.sin(angle)}
        lines.append({"name": f"to-{bus}", "from": parent, "to": bus, **impedance, "s_max_kva": kva})
    return lines[::-1]


def _commission(random: Random, net_kw: float, kvar: float, tie_kw: float, gensets: list, batteries: list, pv: list):
    """Standing setpoints for a load within a tenth of the present one, `net_kw` being that less fixed PV.

    PV comes first, then the tie, then the gensets in proportion to their ratings. Batteries take what is left.
    """
    rated, stored, sunny = (sum(unit["p_max_kw"] for unit in units) for units in (gensets, batteries, pv))
    least = max((unit["p_min_kw"] / unit["p_max_kw"] for unit in gensets), default=0) + 0.1
    net_kw, v_pu = net_kw * random.uniform(0.9, 1.1), 1.0 if tie_kw else random.uniform(1, 1.02)
    solar = min(max(net_kw - least * rated + 0.5 * stored, 0), sunny)
    loading = min(max((net_kw - solar - 0.8 * tie_kw) / rated, least), 0.85) if gensets else 0
    left = net_kw - solar - loading * rated
    left -= min(max(left, 0), 0.8 * tie_kw)
    for units, part in (gensets, loading), (batteries, left / (stored or 1)):
        for unit in units:
            q_kvar = (0.5 if tie_kw else 1) * kvar * unit["p_max_kw"] / (rated + stored)
            unit["setpoint"] = {"p_kw": min(max(part, -0.85), 0.85) * unit["p_max_kw"], "q_kvar": q_kvar, "v_pu": v_pu}
    for unit in pv:
        unit["setpoint"] = {"p_kw": 0.999 * solar * unit["p_max_kw"] / sunny}


def draw_site(random: Random, tied: bool, buses: int) -> dict:
    """A site file's tables, less `format` and `name`. It may not be fit to run."""
    hz, volts = random.choice([(50, 400.0), (60, 480.0)])
    peak = math.exp(random.uniform(math.log(100), math.log(2000)))
    level, sun = random.uniform(0.4, 1), 0.0 if random.random() < 0.2 else random.uniform(0.3, 1)
    names = [f"b{k}" for k in range(1, buses + 1 - tied)]
    parents = {name: random.choice(["b1", random.choice(names[:k])]) for k, name in enumerate(names) if k}

    def placed(prefix, tables, at_b1):
        return [
            {"name": f"{prefix}{k}", "bus": "b1" if random.random() < at_b1 else random.choice(names[1:]), **table}
            for k, table in enumerate(tables, start=1)
        ]

    ends = [name for name in names[1:] if name not in parents.values() or random.random() < 0.5]
    loads = [
        {"name": f"load-{bus}", "bus": bus, "p_kw": kw, "q_kvar": kw * math.tan(math.acos(random.uniform(0.85, 0.98)))}
        | {"model": "impedance" if random.random() < 0.3 else "power"}
        for bus, kw in zip(ends, _shares(random, peak, len(ends)), strict=True)
    ]
    count, droop_pct = random.choice([0, 1, 1, 2] if tied else [1, 2, 2, 3]), random.uniform(3, 5)
    sizes = _shares(random, peak * (random.uniform(0.5, 1.1) if tied else random.uniform(0.9, 1.5)), count)
    gensets = placed("genset", [_genset(random, kw, droop_pct) for kw in sizes], 0.8)
    stored = peak * (random.uniform(0.25, 0.8) if gensets else random.uniform(0.7, 1.3))
    sizes = _shares(random, stored, random.choice([0, 1, 1, 1, 2] if gensets else [1, 1, 2]))
    batteries = placed("battery", [_battery(random, kw, volts, hz) for kw in sizes], 0.5)
    fixed, dispatchable = [], []
    for kw in _shares(random, peak * random.uniform(0.2, 1), random.choice([0, 1, 1, 2, 2, 3])):
        if random.random() < 0.5 or not sun:
            fixed.append({"control": "fixed", "p_kw": kw})
        else:
            limits = {"p_max_kw": sun * kw, "q_min_kvar": -0.44 * kw, "q_max_kvar": 0.44 * kw, "s_max_kva": 1.1 * kw}
            dispatchable.append({"control": "grid-following", **limits})
    fixed, dispatchable = placed("roof", fixed, 0), placed("array", dispatchable, 0.3)
    site = {
        "grid": {"frequency_hz": hz, "frequency_tolerance_hz": random.choice([0.5, 1.0])},
        "horizon": {"steps": 2},
        "forecast": {"daily": {"load": [level] * 24, "pv": [sun] * 24}},
        "bus": [{"name": name, "kv": volts / 1e3} for name in names + ["utility"] * tied],
        "line": _lines(random, parents, loads, [*gensets, *batteries, *fixed, *dispatchable], volts),
        "load": loads,
        "machine": gensets,
        "inverter": batteries + dispatchable,
        "pv": fixed,
    }
    tie_kw = tied * peak * random.uniform(0.6, 1.3)
    if tied:
        x_ohm = random.uniform(0.04, 0.06) * volts**2 / (1.5e3 * peak)  # the supply transformer's
        site["line"].append(
            {"name": "tie", "from": "utility", "to": "b1", "r_ohm": x_ohm / 4, "x_ohm": x_ohm, "breaker": True}
        )
        cheap, dear = random.uniform(0.06, 0.15), random.uniform(0.18, 0.45)
        prices = site["forecast"]["daily"]["price"] = [random.choice([cheap, dear]) for _ in range(24)]
        terms = {"import_per_kwh": prices[0], "export_per_kwh": random.uniform(0.02, 0.05)}
        limits = {"p_max_kw": tie_kw, "p_min_kw": -tie_kw * random.choice([0, 0.5, 1, 1])}
        site["connection"] = [{"name": "grid", "bus": "utility", **terms, **limits}]
    if random.random() < 0.3:
        site["writes"] = {"ramp_per_s": {"p_kw": peak * random.uniform(0.01, 0.1)}}
    net_kw = level * peak - sun * sum(unit["p_kw"] for unit in fixed)
    _commission(random, net_kw, level * sum(load["q_kvar"] for load in loads), tie_kw, gensets, batteries, dispatchable)
    return rounded({key: table for key, table in site.items() if table})
