"""Sites for tests, as the tables of a site file."""

import tomllib
from pathlib import Path

import numpy as np
import tomli_w

from gridkeel.dispatcher import METHODS
from gridkeel.examples import bundled
from gridkeel.methods import Aim
from gridkeel.setpoints import holding, to_settings
from gridkeel.site import build_site


def example(name):
    return tomllib.loads(bundled()[name].read_text())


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
    return to_settings(network, holding(METHODS[method](print).propose(network, Aim.closest(network, site.margins))))
