"""Every unit model, and the site keys that they have between them."""

from typing import Literal

from gridkeel.errors import quoted, suggestion
from gridkeel.units.droop_inverter import DroopInverter
from gridkeel.units.following_inverter import FollowingInverter
from gridkeel.units.interface import UnitModel
from gridkeel.units.keys import CommonKeys
from gridkeel.units.synchronous_machine import Machine
from gridkeel.units.virtual_machine import VirtualMachine
from gridkeel.units.virtual_oscillator import VirtualOscillator

# Add a model at the end: the first of each `control` is the one that a unit has if it names no `model`.
MODELS: tuple[type[UnitModel], ...] = (
    DroopInverter,
    FollowingInverter,
    Machine,
    VirtualMachine,
    VirtualOscillator,
)


def find_model(control: str | None, name: str | None) -> type[UnitModel] | None:
    """The model that a unit's `control` and `model` keys choose, or None if there is none."""
    return next((model for model in MODELS if model.control == control and name in (None, model.name)), None)


def foreign_keys(model: type[UnitModel] | None) -> list[str]:
    """The site keys that only other models than this one have."""
    own = (model.keys if model else CommonKeys).model_fields
    return [key for key in UnitKeys.model_fields if key not in own]


class UnitKeys(*reversed(dict.fromkeys(model.keys for model in MODELS)), CommonKeys):  # type: ignore[misc]
    """What can be said of an inverter, a machine or a network file's generator. A key left out changes nothing."""

    control: Literal["grid-forming", "grid-following", "machine", "connection"] | None = None

    def control_problems(self, rated: bool = False) -> list[str]:
        """The faults of a unit's complete keys. `rated` says that a network file gives the unit a rating."""
        found = self.misordered(("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar"))
        model, names = find_model(self.control, self.model), [own.name for own in MODELS if own.control == self.control]
        if not model and (other := next((own for own in MODELS if own.name == self.model), None)) and self.control:
            return [*found, f'{other.label} needs control = "{other.control}": write that, or remove `model`']
        if self.model and not model:
            way_out = f" (choose from {', '.join(names)})" if names else ": give the unit a `control`, or remove it"
            return [*found, f"unknown model {quoted(self.model)}{suggestion(self.model, names) or way_out}"]
        found += model.missing(self, rated) if model else ()
        label = model.label if model else "a unit that is no inverter or machine"
        for key in (key for key in foreign_keys(model) if getattr(self, key)):
            others = (own.name for own in MODELS if own.name in names and key in own.keys.model_fields)
            found.append(f"{label} has no {key}: remove it" + "".join(f', or write model = "{own}"' for own in others))
        return [*found, *model.conflicts(self)] if model else found
