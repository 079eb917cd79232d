"""The three functions whose settings are adopted from a stored curve: volt-var, volt-watt and frequency droop."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from gridkeel_drivers.sunspec import models
from gridkeel_drivers.sunspec.codec import Block, Scale

COMPLETED, FAILED = 1, 2  # results of an adoption; 0 means that it is in progress
ACTIVE = 1  # the curve that shows the settings in force
_PERCENT = -2


@dataclass(frozen=True)
class Function:
    """Points are named as within one curve. `settings` gives each quantity's point and further power of ten."""

    title: str
    model: int
    group: str
    settings: Mapping[str, tuple[str, int]]
    required: Mapping[str, int] = field(default_factory=dict)  # without these the numbers mean something else
    neutral: Mapping[str, int] = field(default_factory=dict)  # the same, but a device need not implement them
    kept: tuple[str, ...] = ()  # not gridkeel's to choose, so carried over from the curve in force

    @property
    def request(self) -> str:
        """The point that takes the number of the curve to adopt."""
        return f"Adpt{self.group}Req"

    @property
    def result(self) -> str:
        """The point that shows how the last adoption went."""
        return f"Adpt{self.group}Rslt"

    def point(self, curve: int, name: str) -> str:
        """The model's name for a point of curve number `curve`, such as "Crv2.Pt1.V"."""
        return f"{self.group}{curve}.{name}"

    def scales(self, block: Block, element: str) -> dict[str, Scale]:
        """The scale of each setting by quantity, for those that have a scale factor. `element` is for messages."""
        return {
            quantity: scale
            for quantity, (name, shift) in self.settings.items()
            if (scale := block.scale(self.point(ACTIVE, name), shift, f"{element}.{quantity}"))
        }

    def stored(self, block: Block, curve: int) -> dict[str, float]:
        """One curve's settings by quantity, or NaN if it is not of the form that they describe."""
        foreign = self.oddities(block, curve)
        return {
            quantity: math.nan if foreign else block.value(self.point(curve, name), shift)
            for quantity, (name, shift) in self.settings.items()
        }

    def in_force(self, block: Block) -> dict[str, float]:
        """The active curve's settings by quantity, or NaN while the function is switched off."""
        return self.stored(block, ACTIVE) if block.raw("Ena") == 1 else dict.fromkeys(self.settings, math.nan)

    def oddities(self, block: Block, curve: int) -> list[str]:
        """A phrase for each point that gives a curve's numbers another meaning than gridkeel's."""
        return [
            f"{name} is {found:g}, not {wanted}"
            for name, wanted in self._form(block, curve).items()
            if (found := block.value(self.point(curve, name))) != wanted
        ]

    def spare(self, block: Block) -> int | None:
        """A curve that can be overwritten without changing what the device does, now or on reverting."""
        free = []
        for curve in range(ACTIVE + 1, len(block.registers)):
            if not all(block.words(self.point(curve, name)) for name, _ in self.settings.values()):
                break
            reverts_to = block.raw("RvrtTms") and block.raw(f"Rvrt{self.group}") == curve
            if block.raw(self.point(curve, "ReadOnly")) != 1 and not reverts_to:
                free.append(curve)
        # Taking turns keeps a request that the network has delayed from adopting the next curve before its time.
        return min(free, key=lambda curve: curve == block.raw(self.request), default=None)

    def lacking(self, block: Block) -> str | None:
        """Why the device cannot adopt settings, if it cannot."""
        where = f"model {self.model} ({self.title})"
        names = ["Ena", self.request, self.result, *(name for name in block.points if name.endswith("_SF"))]
        if missing := ", ".join(name for name in names if block.raw(name) is None):
            return f"{where} does not implement {missing} (set this function with the vendor's tool)"
        if self.spare(block) is None:
            corners = f" of {self.required['ActPt']} points" if self.required else ""
            return f"{where} has no spare curve{corners} to write (free one with the vendor's tool)"
        return None

    def fill(self, block: Block, curve: int, settings: Mapping[str, float]) -> list[str]:
        """Put `settings` into one curve of `block`, and name the points that were set. Raises EncodingError."""
        values = {name: (float(value), 0) for name, value in self._form(block, curve).items()}
        values |= {name: (settings[quantity], shift) for quantity, (name, shift) in self.settings.items()}
        values |= {name: (old, 0) for name in self.kept if not math.isnan(old := block.value(self.point(ACTIVE, name)))}
        for name, (value, shift) in values.items():
            block.put_value(self.point(curve, name), value, shift)
        return [self.point(curve, name) for name in values]

    def ascends(self, settings: Mapping[str, float]) -> bool:
        """Whether the voltages in `settings`, which go by quantity, never fall from one corner to the next."""
        volts = [settings[quantity] for quantity, (name, _) in self.settings.items() if name.endswith(".V")]
        return volts == sorted(volts)

    def _form(self, block: Block, curve: int) -> dict[str, int]:
        present = {
            name: value for name, value in self.neutral.items() if block.raw(self.point(curve, name)) is not None
        }
        return {**self.required, **present}


def _corners(prefix: str, count: int, letter: str, point: str) -> dict[str, tuple[str, int]]:
    return {
        **{f"{prefix}_v{n}_pu": (f"Pt{n}.V", _PERCENT) for n in range(1, count + 1)},
        **{f"{prefix}_{letter}{n}_pu": (f"Pt{n}.{point}", _PERCENT) for n in range(1, count + 1)},
        f"{prefix}_response_s": ("RspTms", 0),
    }


VOLT_VAR = Function(
    "volt-var",
    models.VOLT_VAR,
    "Crv",
    _corners("vv", 4, "q", "Var"),
    required={"ActPt": 4, "DeptRef": 3},  # of VAMax
    neutral={"VRef": 100, "VRefAutoEna": 0},
    kept=("Pri",),
)
VOLT_WATT = Function(
    "volt-watt",
    models.VOLT_WATT,
    "Crv",
    _corners("vw", 2, "p", "W"),
    required={"ActPt": 2, "DeptRef": 0},  # of WMax
)
DROOP = Function(
    "frequency droop",
    models.DROOP,
    "Ctl",
    {
        "deadband_over_hz": ("DbOf", 0),
        "deadband_under_hz": ("DbUf", 0),
        "droop_over_pu": ("KOf", 0),
        "droop_under_pu": ("KUf", 0),
        "response_s": ("RspTms", 0),
    },
    kept=("PMin",),
)
CURVES = (VOLT_VAR, VOLT_WATT)  # in the order of their adoption
