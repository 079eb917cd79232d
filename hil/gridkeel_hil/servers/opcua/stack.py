"""asyncua's server, cut down and locked up for the simulated plant."""

import asyncio
import hmac
from pathlib import Path
from typing import Any

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_server import InternalServer

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.opcua.config import OpcUaDevice
from gridkeel_drivers.opcua.credentials import application_uri, as_der, load_certificate, load_key, password_of

MAX_MESSAGE_BYTES = 2**20  # requests are decoded on the plant's own thread
_LAST_CORE_ID = 3100  # up to here: the folders, the basic types and the Server object
_ALSO_NEEDED = ("OperationLimitsType", "Server_ServerCapabilities_OperationLimits")


async def new_server(device: OpcUaDevice) -> Any:
    """Not yet listening. It admits exactly the client that `device` describes. Raises LinkError."""
    security, login = device.security, device.login
    server = Server(_CoreServer(_UserManager(device)))
    server.name = "gridkeel simulated plant"
    server.limits.max_message_size = MAX_MESSAGE_BYTES
    server.limits.max_chunk_count = MAX_MESSAGE_BYTES // 8192  # the smallest chunk that a client may choose
    server.allow_remote_admin(False)
    server.disable_clock()  # it would hold up each stop for a second; the caller shows the time on demand
    server.set_identity_tokens([ua.UserNameIdentityToken if login else ua.AnonymousIdentityToken])
    uri = "urn:gridkeel:simulator"
    if security:
        if security.plant_key is None:
            raise LinkError("security: the simulated plant needs the key to server_certificate (add plant_key)")
        certificate = load_certificate("server_certificate", security.server_certificate)
        uri = application_uri("server_certificate", certificate)
        await server.load_certificate(as_der(certificate))
        await server.load_private_key(load_key("plant_key", security.plant_key, certificate))
    server.set_security_policy(
        [ua.SecurityPolicyType[f"{security.policy}_SignAndEncrypt" if security else "NoSecurity"]]
    )
    await server.init()
    await server.set_application_uri(uri)
    return server


class _UserManager:
    """asyncua's user manager. It makes nobody an administrator, whatever name they give."""

    def __init__(self, device: OpcUaDevice) -> None:
        security, login = device.security, device.login
        self._certificate = as_der(load_certificate("certificate", security.certificate)) if security else None
        self._login = (login.user, password_of(login).encode()) if login else None

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: bytes | None = None
    ) -> Any:
        # This also stops plain channels, which asyncua opens for discovery whatever policies it offers.
        if self._certificate and certificate != self._certificate:
            return None
        if self._login:
            user, secret = self._login
            if not (hmac.compare_digest((password or "").encode(), secret) and username == user):
                return None
        return User(role=UserRole.User)


class _CoreServer(InternalServer):  # type: ignore[misc]
    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        # With all 6,000 standard nodes in memory, each full garbage collection stops the plant for ten steps.
        await asyncio.to_thread(_CoreNodes().load_into, self.node_mgt_service)

    def lookup_external_session(self, auth_token: Any) -> None:
        """No session moves to another connection: asyncua hands it over before it has checked who asks."""


class _CoreNodes:
    """Takes asyncua's standard nodes, and keeps those that a client needs to browse, read and write."""

    def __init__(self) -> None:
        self._nodes: list[Any] = []
        self._references: list[Any] = []

    def add_nodes(self, items: list[Any]) -> None:
        self._nodes += [item for item in items if _is_core(item.RequestedNewNodeId)]

    def add_references(self, items: list[Any]) -> None:
        self._references += [item for item in items if _is_core(item.SourceNodeId) and _is_core(item.TargetNodeId)]

    def load_into(self, service: Any) -> None:
        from asyncua.server.standard_address_space.standard_address_space_services import (
            create_standard_address_space_Services,
        )

        create_standard_address_space_Services(self)
        # Some come before their parents. Those whose parent or type was not kept are left over.
        waiting = self._nodes
        while len(left := list(service.try_add_nodes(waiting, check=False))) < len(waiting):
            waiting = left
        service.add_references(self._references)


def _is_core(node: Any) -> bool:
    return bool(node.Identifier <= _LAST_CORE_ID or ua.ObjectIdNames.get(node.Identifier, "").startswith(_ALSO_NEEDED))
