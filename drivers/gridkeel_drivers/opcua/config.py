"""The `[[device]]` table of an OPC UA device."""

import base64
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from gridkeel_drivers.base import LOOPBACK, Device, Flag, Model, Port, Scale, Text, WrittenAddresses, host_and_port
from gridkeel_drivers.signals import STATES, Element, is_setting, quantity_of

DEFAULT_NAMESPACE = "urn:gridkeel:plant"
LAST_SEQUENCE = 32767  # commits and heartbeats count from 1 to this, so that an Int16 node will do
_LOOPBACK_OFFSET = 2

DataType = Literal[
    "Boolean", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Float", "Double"
]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]


def identifier_of(node: str) -> str | int | uuid.UUID | bytes:
    """What follows `s=`, `i=`, `g=` or `b=` in a node id. Raises ValueError."""
    kind, _, text = node.partition("=")
    if kind in ("ns", "nsu"):
        raise ValueError('must not hold a namespace, whose index can change (keep "s=..." or "i=...", set namespace)')
    try:
        if kind == "s" and text:
            return text
        if kind == "i" and text.isdecimal() and int(text) < 2**32:
            return int(text)
        if kind == "g":
            return uuid.UUID(text)
        if kind == "b" and text:
            return base64.b64decode(text, validate=True)
    except ValueError:
        pass
    raise ValueError('must be "s=NAME", "i=NUMBER", "g=GUID" or "b=BASE64"')


def _node_id(node: str) -> str:
    identifier_of(node)
    return node


def _beside_the_site_file(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "."), path).absolute()


Node = Annotated[str, Field(strict=True), AfterValidator(_node_id)]
File = Annotated[Path, AfterValidator(_beside_the_site_file)]


class Point(Model):
    """One signal on a server: the node's number, times `scale`, is the value in `unit`."""

    signal: Text
    node: Node
    readback: Node | None = None
    scale: Scale = 1.0
    unit: Text | None = None
    type: DataType | None = None  # for the simulated plant and exports; the link asks the server

    @property
    def shown_at(self) -> str:
        """Where the server shows the value in force."""
        return self.readback or self.node

    @property
    def assumed_type(self) -> DataType:
        """Its `type`, or else Boolean for a state and Double for the rest."""
        return self.type or ("Boolean" if quantity_of(self.signal) in STATES else "Double")


class Commit(Model):
    """The node whose write puts the staged settings in force.

    `guard` is staged with the number of the commit to come. The device refuses any other, so that a commit which
    the network has delayed cannot put later settings in force before their turn.
    """

    node: Node
    guard: Node | None = None


class Heartbeat(Model):
    node: Node


class Security(Model):
    """Sign and encrypt. The server's certificate is not optional: whatever it presents is never taken on trust."""

    server_certificate: File
    certificate: File
    key: File
    key_password_env: Text | None = None
    policy: Policy = "Basic256Sha256"
    plant_key: File | None = None  # the key to `server_certificate`, which only the simulated plant reads


class Login(Model):
    user: Text
    password_env: Text | None = None
    password_file: File | None = None
    allow_unencrypted: Flag = False

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.password_env is None) == (self.password_file is None):
            raise ValueError("needs password_env or password_file, and not both")
        return self


@dataclass(frozen=True)
class Layout:
    """A device's nodes, with those of the short form filled in."""

    points: tuple[Point, ...]
    commit: str | None
    guard: str | None
    heartbeat: str | None

    @property
    def settings(self) -> tuple[Point, ...]:
        """The points that gridkeel writes."""
        return tuple(point for point in self.points if is_setting(point.signal))

    @property
    def controls(self) -> dict[str, str]:
        """The nodes that carry no signal, by their job."""
        nodes = {"guard": self.guard, "commit": self.commit, "heartbeat": self.heartbeat}
        return {job: node for job, node in nodes.items() if node}

    @property
    def written(self) -> dict[str, str]:
        """Every node that gridkeel writes, by its signal or job."""
        return {point.signal: point.node for point in self.settings} | self.controls


class OpcUaDevice(Device):
    """Nodes in one namespace of a server, whose settings take effect together."""

    model_config = ConfigDict(hide_input_in_errors=True)  # someone will put a password in the file

    protocol: Literal["opcua"] = "opcua"
    host: Text = LOOPBACK
    port: Port = 4840
    path: Annotated[str, Field(strict=True)] = ""
    namespace: Text = DEFAULT_NAMESPACE
    elements: tuple[Text, ...] = ()
    points: tuple[Point, ...] = ()
    commit: Commit | None = None
    allow_partial_writes: Flag = False
    heartbeat: Heartbeat | None = None
    max_age_s: Annotated[float, Field(strict=True, gt=0)] | None = None
    security: Security | None = None
    login: Login | None = None

    @field_validator("host")
    @classmethod
    def _bare_host(cls, host: str) -> str:
        if not re.fullmatch(r"[\w.-]+|[0-9a-fA-F.]*:[0-9a-fA-F.]*:[0-9a-fA-F:.]*", host):
            raise ValueError("must be a bare name or address (give port, path and login their own keys)")
        return host

    @field_validator("login", mode="before")
    @classmethod
    def _login_is_a_table(cls, login: object) -> object:
        # The usual message would quote the value, which is likely to be "user:password".
        if isinstance(login, str | list):
            raise ValueError('must be a table, as in { user = "NAME", password_env = "VARIABLE" }')
        return login

    @property
    def url(self) -> str:
        """The server's opc.tcp address. It holds no login."""
        return f"opc.tcp://{host_and_port(self.host, self.port)}/{self.path.lstrip('/')}".removesuffix("/")

    @property
    def endpoint(self) -> str:
        # A server may carry many devices. What they must not share is nodes: see checks.node_clashes.
        return f"{self.url} ({self.name})"

    def layout(self, owners: Mapping[str, Element]) -> Layout:
        """Its nodes: those generated for `elements`, then the listed `points`, and the control nodes."""
        staged = not self.allow_partial_writes
        generated = [
            Point(signal=signal, node=f"s={signal}.staged", readback=f"s={signal}")
            if staged and is_setting(signal)
            else Point(signal=signal, node=f"s={signal}")
            for name in self.elements
            for signal, element in owners.items()
            if element.name == name
        ]
        commit, heartbeat = self.commit, self.heartbeat
        if any(is_setting(point.signal) for point in generated):
            heartbeat = heartbeat or Heartbeat(node=f"s={self.name}.heartbeat")
            if staged:
                commit = commit or Commit(node=f"s={self.name}.commit", guard=f"s={self.name}.guard")
        return Layout(
            (*generated, *self.points),
            commit.node if commit else None,
            commit.guard if commit else None,
            heartbeat.node if heartbeat else None,
        )

    def signals(self, owners: Mapping[str, Element]) -> list[str]:
        return [point.signal for point in self.layout(owners).points]

    def written_addresses(self, owners: Mapping[str, Element]) -> WrittenAddresses:
        layout = self.layout(owners)
        nodes = [(f'is "{what}"', node) for what, node in layout.written.items()]
        nodes += [(f'shows "{point.signal}"', point.readback) for point in layout.settings if point.readback]
        uses = [(words, [identifier_of(node)]) for words, node in nodes]
        return WrittenAddresses(self.host, self.port, uses, self.namespace)

    def on_loopback(self, first_port: int, number: int) -> "OpcUaDevice":
        # Two servers of one make use the same node ids, and here they all meet on one server.
        only_generated = not (self.points or self.commit or self.heartbeat)
        namespace = DEFAULT_NAMESPACE if only_generated else f"{DEFAULT_NAMESPACE}:{number}"
        place = {"host": LOOPBACK, "port": first_port + _LOOPBACK_OFFSET, "path": "", "namespace": namespace}
        return self.model_copy(update=place | {"security": None, "login": None})
