"""What a server says about a device's nodes. It holds for one session only."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from asyncua import ua

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.opcua.codec import RANGES
from gridkeel_drivers.opcua.config import LAST_SEQUENCE, DataType, Layout
from gridkeel_drivers.opcua.session import Connection, node_id

_BUILT_IN = {ua.NodeId(getattr(ua.ObjectIds, name)): name for name in RANGES}
_DESCRIPTION = (ua.AttributeIds.DataType, ua.AttributeIds.UserAccessLevel, ua.AttributeIds.Value)
_MAY_WRITE = 1 << ua.AccessLevel.CurrentWrite


@dataclass(frozen=True)
class Nodes:
    connection: Connection
    namespace: int
    types: dict[str, DataType]  # of the nodes that can be written, by signal or job
    problems: list[str]  # why the others cannot

    async def values(self, nodes: Sequence[str], *others: Any) -> list[Any]:
        """The DataValues of these nodes, then those of `others`, which are whole node ids."""
        ids = [*(node_id(node, self.namespace) for node in nodes), *others]
        return await self.connection.read([(one, ua.AttributeIds.Value) for one in ids])


async def discover(connection: Connection, uri: str, layout: Layout) -> Nodes:
    """Find namespace `uri`, and the type and access of each node that `layout` writes. Raises LinkError."""
    (shown,) = await connection.read([(ua.NodeId(ua.ObjectIds.Server_NamespaceArray), ua.AttributeIds.Value)])
    uris = raw_of(shown)
    if not isinstance(uris, list):
        raise LinkError(f"the server does not list its namespaces: {status_of(shown)}")
    if uri not in uris:
        offered = ", ".join(f'"{other}"' for other in uris[1:21]) or "none"
        raise LinkError(f'the server has no namespace "{uri}" (it has {offered})')
    nodes = Nodes(connection, uris.index(uri), {}, [])
    asked = [(node_id(node, nodes.namespace), part) for node in layout.written.values() for part in _DESCRIPTION]
    answers = iter(await connection.read(asked) if asked else [])
    for name, node in layout.written.items():
        declared, access, value = (next(answers) for _ in _DESCRIPTION)
        found, rights = _type_of(declared, value), raw_of(access)
        if not is_good(declared):
            nodes.problems.append(f'"{name}" at {node}: {status_of(declared)} (check the node id and namespace)')
        elif found in (None, "Boolean"):
            nodes.problems.append(f'"{name}" at {node}: it does not hold one number (choose a numeric node)')
        elif isinstance(rights, int) and not rights & _MAY_WRITE:
            nodes.problems.append(f'"{name}" at {node}: it is read-only (check the node id and the user\'s rights)')
        elif name in layout.controls and RANGES[found][1] < LAST_SEQUENCE:
            nodes.problems.append(f'"{name}" at {node}: a {found} cannot count to {LAST_SEQUENCE} (use a wider type)')
        else:
            nodes.types[name] = found
    return nodes


def _type_of(declared: Any, value: Any) -> DataType | None:
    if isinstance(raw_of(value), list):
        return None
    # A node of an abstract type (Number) or a derived one (Duration) shows by its value what goes on the wire.
    data_type = raw_of(declared)
    name = (_BUILT_IN.get(data_type) if isinstance(data_type, ua.NodeId) else None) or type_name_of(value)
    return name if name in RANGES else None


def raw_of(value: Any) -> object:
    """The Python value inside a DataValue, or None if it is empty."""
    return None if value.Value is None else value.Value.Value


def type_name_of(value: Any) -> str:
    """The built-in type of a DataValue's content, such as "Double", or "Null" if it is empty."""
    return "Null" if value.Value is None else str(value.Value.VariantType.name)


def is_good(value: Any) -> bool:
    """Whether a DataValue's status lets it be used."""
    return value.StatusCode is None or bool(value.StatusCode.is_good())  # Good may be left off the wire


def status_of(value: Any) -> str:
    """The name of a DataValue's status, such as "BadNodeIdUnknown"."""
    return "Good" if value.StatusCode is None else str(value.StatusCode.name)
