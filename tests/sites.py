"""Sites for tests, as the tables of a site file."""

import tomllib
from pathlib import Path

import numpy as np
import tomli_w

from gridkeel.examples import bundled
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.proposer import METHODS
from gridkeel.powerflow.setpoints import setpoints_at, to_settings
from gridkeel.sitefile.loading import build_site

CASES = Path(__file__).with_name("cases") / "loop"


def example(name):
    return tomllib.loads(bundled()[name].read_text())


def case(name, **keys):
    """One of the small sites and scenarios that went wrong in the closed loop."""
    return tomllib.loads((CASES / f"{name}.toml").read_text()) | keys


def site_of(document):
    return build_site(Path("site.toml"), document)


def written(folder, document):
    path = folder / "site.toml"
    path.write_text(tomli_w.dumps(document), encoding="utf-8")
    return path


def changed(name, **sections):
    document = example(name)
    for section, keys in sections.items():
        document.setdefault(section, {}).update(keys)
    return document


def on_model(name, model):
    """An example with only the data of `model`."""
    document = changed(name, stability={"model": model})
    for inverter in document["inverter"] if model != "full" else ():
        del inverter["inner_loops"]
    return document


def following(name, bus, p_max_kw=30, price=0.0, **keys):
    limits = {"p_max_kw": p_max_kw, "q_min_kvar": -10, "q_max_kvar": 10}
    return {"name": name, "bus": bus, "control": "grid-following", "cost": {"per_kwh": price}, **limits, **keys}


def random_site(seed, model="full", connected=None):
    """A small meshed site with every kind of element: resistive and charged lines, all forms of load, shared buses."""
    random = np.random.default_rng(seed)
    size, template = int(random.integers(2, 7)), example("four-bus")["inverter"]
    buses = [f"b{k}" for k in range(size)]

    def anywhere():
        return str(random.choice(buses))

    def line(number, start, end):
        kind = random.random()
        return {
            "name": f"line{number}",
            "from": start,
            "to": end,
            "r_ohm": random.uniform(0.1, 0.3),
            "l_mh": 0 if kind < 0.15 else random.uniform(0.3, 1.5),
            "c_uf": random.uniform(1, 20) if kind > 0.75 else 0,
        }

    ends = [(buses[int(random.integers(k))], buses[k]) for k in range(1, size)]
    ends += [tuple(map(str, random.choice(buses, 2, replace=False))) for _ in range(random.integers(3))]
    forming = [
        template[k]
        | {
            "bus": anywhere(),
            "droop": {"hz_per_kw": random.uniform(0.003, 0.008), "v_per_kvar": random.uniform(0.1, 0.3)},
            "coupling": {"r_ohm": 0.1, "l_mh": 1.0},
            "setpoint": {"p_kw": random.uniform(0, 15), "v_pu": random.uniform(1, 1.02)},
        }
        for k in range(random.integers(1, 5))
    ]
    for inverter in forming if model != "full" else ():
        del inverter["inner_loops"]
    document = {
        "format": 1,
        "name": f"random-{seed}",
        "grid": {"frequency_hz": float(random.choice([50, 60]))},
        "stability": {"model": model},
        "bus": [{"name": name, "kv": 0.48} for name in buses],
        "line": [line(number, *pair) for number, pair in enumerate(ends)],
        "load": [
            {
                "name": f"load{k}",
                "bus": anywhere(),
                "model": str(random.choice(["power", "impedance"])),
                "p_kw": random.uniform(5, 20),
                "q_kvar": float(random.choice([0, -1, 1, 1, 1])) * random.uniform(2, 8),
            }
            for k in range(size)
        ],
        "inverter": forming
        + [
            following(f"pv{k}", anywhere(), 8, setpoint={"p_kw": random.uniform(0, 8), "q_kvar": random.uniform(-2, 2)})
            for k in range(random.integers(3))
        ],
    }
    if random.random() < 0.4 if connected is None else connected:
        document["connection"] = [{"name": "grid", "bus": anywhere(), "import_per_kwh": 0.03, "export_per_kwh": 0.01}]
    return document


def unchecked(site, method, network=None):
    """A method's settings, whatever the gate would say of them."""
    network = network or site.network
    return to_settings(
        network, setpoints_at(METHODS[method](print).propose(network, OpfSpec.at_limits(network, site.margins)))
    )


def two_islands():
    """four-bus with a breaker in the middle, which splits it into two islands of two inverters."""
    document = example("four-bus")
    document["line"][1]["breaker"] = True
    return document


def sunny_works(**keys):
    """A works that may import 10 kW, with 30 kW of dispatchable PV and a dear grid-following genset."""
    return {
        "format": 1,
        "name": "sunny-works",
        "grid": {"frequency_hz": 50, "base_kva": 100},
        "bus": [{"name": "gate", "kv": 0.4}, {"name": "yard", "kv": 0.4}],
        "line": [{"name": "drop", "from": "gate", "to": "yard", "r_ohm": 0.02, "x_ohm": 0.02}],
        "load": [{"name": "works", "bus": "yard", "p_kw": 40, "q_kvar": 5}],
        "inverter": [following("pv", "yard", 30), following("chp", "yard", 40, 0.3)],
        "connection": [{"name": "grid", "bus": "gate", "import_per_kwh": 0.1, "p_max_kw": 10}],
    } | keys


def small_feeder():
    """An unbalanced feeder with a tap, a lateral, a transformer, and loads of every form."""
    r, x = [[0.35], [0.16, 0.34], [0.16, 0.15, 0.34]], [[1.02], [0.5, 1.05], [0.42, 0.38, 1.03]]
    limits = {"v_min_pu": 0.9, "v_max_pu": 1.1}
    buses = {"sub": [1, 2, 3], "mid": [1, 2, 3], "far": [1, 2, 3], "spur": [2, 3]}
    return {
        "format": 1,
        "name": "small-feeder",
        "grid": {"frequency_hz": 60, "base_kva": 1000},
        "bus": [{"name": name, "kv": 4.16, "phases": phases, **limits} for name, phases in buses.items()]
        + [{"name": "low", "kv": 0.48, **limits}],
        "line": [
            {
                "name": "trunk",
                "from": "sub",
                "to": "mid",
                "r_matrix_ohm": r,
                "x_matrix_ohm": x,
                "tap": [1.05, 1.03, 1.06],
            },
            {"name": "tail", "from": "mid", "to": "far", "r_matrix_ohm": r, "x_matrix_ohm": x, "c_uf": 0.02},
            {"name": "lateral", "from": "mid", "to": "spur", "r_matrix_ohm": r[:2], "x_matrix_ohm": x[:2]},
            {"name": "step-down", "from": "far", "to": "low", "r_ohm": 0.005, "x_ohm": 0.009},
        ],
        "load": [
            {"name": "town", "bus": "far", "p_kw": 600, "q_kvar": 300, "connection": "delta"},
            {"name": "farm", "bus": "spur", "p_kw": 200, "q_kvar": 100, "connection": "delta", "model": "impedance"},
            {"name": "mill", "bus": "mid", "phases": [1], "p_kw": 300, "q_kvar": 100, "model": "current"},
            {"name": "shop", "bus": "low", "p_kw": 150, "q_kvar": 60},
        ],
        "capacitor": [{"name": "bank", "bus": "far", "kvar": 150}],
        "inverter": [following("gen", "far", 300, 0.06, q_min_kvar=-150, q_max_kvar=150)],
        "connection": [{"name": "grid", "bus": "sub", "import_per_kwh": 0.04}],
    }


def stored_site(prices, **battery):
    """A battery and a load next to the grid, with a day in as many steps as there are prices."""
    defaults = {"capacity_kwh": 400, "soc_pct": 50, "soc_min_pct": 10, "soc_max_pct": 90, "terminal_pct": 50}
    return {
        "format": 1,
        "name": "stored",
        "grid": {"frequency_hz": 50, "base_kva": 100},
        "bus": [{"name": "gate", "kv": 0.4}, {"name": "yard", "kv": 0.4}],
        "line": [{"name": "drop", "from": "gate", "to": "yard", "r_ohm": 1e-4, "x_ohm": 1e-2}],
        "load": [{"name": "works", "bus": "yard", "p_kw": 40, "q_kvar": 5}],
        "inverter": [following("bat", "yard", 50, p_min_kw=-50, battery=defaults | battery)],
        "connection": [{"name": "grid", "bus": "gate", "import_per_kwh": 0.1}],
        "horizon": {"steps": len(prices), "step_min": 1440 / len(prices), "start": "00:00"},
        "forecast": {"daily": {"load": [1.0] * len(prices), "price": prices}},
    }
