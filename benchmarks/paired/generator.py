"""A seed's case: a site that is fit to run on droop alone, and a scenario for it."""

from dataclasses import dataclass
from pathlib import Path
from random import Random

import tomli_w

from benchmarks.paired.events import draw_events
from benchmarks.paired.judge import SAMPLE_S, Limits
from benchmarks.paired.sites import draw_site
from benchmarks.witness import growth_rate
from gridkeel.errors import ModelError, NoEquilibriumError
from gridkeel.powerflow.newton import settle
from gridkeel.sitefile.loading import build_site
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.scenarios.loading import start_of

LEAST_DECAY_PER_S = 0.1


@dataclass(frozen=True)
class Case:
    site: dict
    scenario: dict

    def write(self, folder: Path) -> Path:
        """Returns the scenario's file, which `gridkeel bench` runs."""
        folder.mkdir(parents=True, exist_ok=True)
        path = folder / f"{self.scenario['name']}.toml"
        (folder / self.scenario["site"]).write_text(tomli_w.dumps(self.site), encoding="utf-8")
        path.write_text(tomli_w.dumps(self.scenario), encoding="utf-8")
        return path


def fit(document: dict) -> bool:
    """Whether its plant starts stable and inside its limits."""
    site = build_site(Path("generated.toml"), document)
    try:
        plant = DynamicPlant(site, Conditions(0, 0), now=lambda: start_of(site, None))
        if Limits(site.network).exceeded(plant, tolerance=0):
            return False
        point = settle(plant.simulation.network, plant.simulation.setpoints)
        return growth_rate(point, site.detail) < -LEAST_DECAY_PER_S
    except (NoEquilibriumError, ModelError):
        return False


def generate(seed: int, site_format: int = 2, coincide: bool = False) -> Case:
    """A seed gives the same site whatever the other arguments are."""
    random, name = Random(seed), f"pair-{seed}"
    tied, buses = random.random() < 0.5, random.randint(3, 15)
    while not fit(site := {"format": 1, "name": name, **draw_site(random, tied, buses)}):
        pass
    start = f"{random.randrange(24):02}:{random.randrange(59):02}"
    events, duration_s = draw_events(random, site, coincide)
    scenario = {
        "format": 1,
        "name": name,
        "site": f"{name}-site.toml",
        "seed": seed,
        "start": start,
        "duration_s": duration_s,
        "sample_s": SAMPLE_S,
        "controllers": ["droop", "constrained"],
        "event": events,
        "expect": [{"kind": "no-trip"}],
    }
    return Case(site | {"format": site_format}, scenario)
