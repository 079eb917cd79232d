"""Generated microgrids of any size, as the tables of a site file."""

import tomllib
from typing import Any

import numpy as np

from gridkeel.examples import bundled


def microgrid(
    inverters: int, model: str, rate: float = 0.0, gain: float = 0.01, adjustable: bool = False, seed: int = 0
) -> dict[str, Any]:
    """Three buses and three loads for each inverter, on a ring with chords. The hardware is that of `four-bus`."""
    random = np.random.default_rng([seed, inverters])
    templates = tomllib.loads(bundled()["four-bus-steep"].read_text())["inverter"]
    size = 3 * inverters
    ends = [(k, (k + 1) % size) for k in range(size)]
    ends += [(k, int(k + random.integers(2, size - 1)) % size) for k in range(1, size, 6)]

    def line(number: int, start: int, end: int) -> dict[str, Any]:
        length = random.uniform(0.6, 1.4)
        return {
            "name": f"l{number}",
            "from": f"b{start}",
            "to": f"b{end}",
            "r_ohm": 0.15 * length,
            "l_mh": 0.6 * length,
        }

    def load(k: int) -> dict[str, Any]:
        p_kw = random.uniform(5, 15)
        return {"name": f"load{k}", "bus": f"b{k}", "model": "power", "p_kw": p_kw, "q_kvar": 0.4 * p_kw}

    def inverter(k: int) -> dict[str, Any]:
        cost = {"per_kw2_h": random.uniform(1e-4, 2e-4), "per_kwh": random.uniform(0.02, 0.04)}
        droop = {"hz_per_kw": gain, "v_per_kvar": 0.23}
        dropped = {"inner_loops": model != "full", "droop_range": not adjustable}
        kept = {key: value for key, value in templates[k % 4].items() if not dropped.get(key)}
        return kept | {"name": f"dg{k}", "bus": f"b{3 * k}", "cost": cost, "droop": droop}

    return {
        "format": 1,
        "name": f"generated-{inverters}",
        "grid": {"frequency_hz": 60, "base_kva": 100},
        "stability": {"decay_rate_per_s": rate, "model": model},
        "bus": [{"name": f"b{k}", "kv": 0.48} for k in range(size)],
        "line": [line(number, *pair) for number, pair in enumerate(ends)],
        "load": [load(k) for k in range(size)],
        "inverter": [inverter(k) for k in range(inverters)],
    }
