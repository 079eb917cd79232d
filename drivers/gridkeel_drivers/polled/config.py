"""The `[[device]]` table of a controller box that polls the service."""

import ipaddress
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from gridkeel_drivers.base import LOOPBACK, Device, Text, WrittenAddresses, host_and_port
from gridkeel_drivers.polled.messages import Layout
from gridkeel_drivers.signals import Element, is_setting

# Each box that names this variable gets a token of its own, derived from the value and the box's name.
LOOPBACK_TOKEN_ENV = "GRIDKEEL_LOOPBACK_BOX_SECRET"

_PORT_OFFSET = {"polled-modbus": 3, "polled-udp": 4}
_FIRST_PORT = 5020
_SOCKET_KEYS = ("host", "port", "unit_id", "allow")
_TOKEN_KEYS = ("token_env", "token_file")


class PolledDevice(Device):
    """A box that fetches the orders for its `elements` and reports on them. `host` and `port` are where we listen."""

    protocol: Literal["polled-rest", "polled-modbus", "polled-udp"]
    elements: Annotated[tuple[Text, ...], Field(min_length=1)]
    max_age_s: Annotated[float, Field(strict=True, gt=0, le=600)] = 1.0
    host: Text = LOOPBACK
    port: Annotated[int, Field(strict=True, ge=1, le=65535)] | None = None
    unit_id: Annotated[int, Field(strict=True, ge=1, le=65535)] = 1
    allow: tuple[Text, ...] = ()
    token_env: Text | None = None
    token_file: Path | None = None

    @field_validator("host")
    @classmethod
    def _own_address(cls, host: str) -> str:
        try:
            return str(ipaddress.ip_address(host))
        except ValueError:
            raise ValueError(f'must be an IP address of this machine, or "0.0.0.0" for all, not "{host}"') from None

    @field_validator("allow")
    @classmethod
    def _networks(cls, allow: tuple[str, ...]) -> tuple[str, ...]:
        for entry in allow:
            try:
                ipaddress.ip_network(entry)
            except ValueError:
                way_out = 'write "192.0.2.7" or "192.0.2.0/24"'
                raise ValueError(f'"{entry}" is neither an IP address nor a network ({way_out})') from None
        return allow

    @field_validator("token_env")
    @classmethod
    def _variable_name(cls, name: str | None) -> str | None:
        # The message leaves the value out, since it may be a token that was pasted here by mistake.
        if name is not None and not re.fullmatch(r"[A-Z_][A-Z0-9_]*", name):
            raise ValueError("must be the name of an environment variable, in capitals, and not the token itself")
        return name

    @field_validator("token_file")
    @classmethod
    def _beside_the_site(cls, path: Path | None, info: ValidationInfo) -> Path | None:
        return path and Path((info.context or {}).get("folder", "")) / path

    @model_validator(mode="after")
    def _keys_of_its_form(self) -> Self:
        rest = self.protocol == "polled-rest"
        foreign = [key for key in (_SOCKET_KEYS if rest else _TOKEN_KEYS) if key in self.model_fields_set]
        problems = [f"{key} has no meaning for {self.protocol} (leave it out)" for key in foreign]
        if rest and (self.token_env is None) == (self.token_file is None):
            problems.append("a REST box needs a token of its own (give either token_env or token_file)")
        if not rest and not self.allow:
            problems.append(f'allow is missing: {self.protocol} has no login (list the box, as allow = ["192.0.2.7"])')
        if self.protocol == "polled-modbus" and self.unit_id > 255:
            problems.append("unit_id must be at most 255 on Modbus (use another port for further boxes)")
        if problems:
            raise ValueError("\n".join(problems))
        return self

    @property
    def listen_port(self) -> int:
        """The port on which gridkeel listens for a Modbus or UDP box: `port`, or the protocol's default."""
        return self.port or _FIRST_PORT + _PORT_OFFSET[self.protocol]

    @property
    def endpoint(self) -> str:
        if self.protocol == "polled-rest":
            return f"/api/v1/boxes/{self.name}"
        place = host_and_port(self.host, self.listen_port)
        return f"{'udp ' if self.protocol == 'polled-udp' else ''}{place} unit {self.unit_id}"

    def layout(self, owners: Mapping[str, Element]) -> Layout:
        """The signals of its elements, in the order in which they travel."""
        signals = [signal for name in self.elements for signal, owner in owners.items() if owner.name == name]
        return Layout(tuple(s for s in signals if not is_setting(s)), tuple(filter(is_setting, signals)))

    def signals(self, owners: Mapping[str, Element]) -> list[str]:
        # An element that is listed twice is one problem, not one for each of its signals.
        return list(dict.fromkeys(self.layout(owners).reported))

    def written_addresses(self, owners: Mapping[str, Element]) -> WrittenAddresses:
        return WrittenAddresses(self.host, self.listen_port if self.protocol == "polled-modbus" else None)

    def on_loopback(self, first_port: int, number: int) -> "PolledDevice":
        if self.protocol == "polled-rest":
            return self.model_copy(update={"token_env": LOOPBACK_TOKEN_ENV, "token_file": None})
        port = first_port + _PORT_OFFSET[self.protocol]
        return self.model_copy(update={"host": LOOPBACK, "port": port, "unit_id": number, "allow": (LOOPBACK,)})
