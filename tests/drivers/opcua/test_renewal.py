"""A secure channel that is renewed again and again, with requests always under way."""

import re
from itertools import count

import pytest

from gridkeel_drivers.opcua import session
from tests.drivers.opcua.test_link import OLD, SHOWN, fleet_of, keys, plant, relay, run, secured, values  # noqa: F401

RENEWALS = 12


class Hasty(session.Client):
    """It renews as if tokens lasted 50 ms. Ones that really did would expire in flight on a busy machine."""

    async def open_secure_channel(self, renew=False):
        self.secure_channel_timeout = int(1e3 * session.CHANNEL_LIFETIME_S)
        await super().open_secure_channel(renew)
        self.secure_channel_timeout = 50


def tokens_used(seen):
    """Each message names its channel's token in the clear."""
    return set(re.findall(rb"MSGF.{8}(.{4})", seen, re.DOTALL))


@pytest.mark.parametrize("policy", ["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
@run
async def test_reads_and_writes_go_on_over_one_session(keys, monkeypatch, policy):  # noqa: F811
    monkeypatch.setattr(session, "Client", Hasty)
    fields = secured(keys, policy=policy) | {"timeout_s": 30.0}
    async with plant(**fields) as served, relay(served.port) as wire, fleet_of(wire.port, **fields) as fleet:
        held = OLD
        for number in count(1):
            snapshot = await fleet.read()
            assert (values(snapshot), snapshot.faults) == (SHOWN | held, {})
            held = {signal: value + number for signal, value in OLD.items()}
            assert (await fleet.write(held)).problems == {}
            if len(tokens_used(wire.seen)) > RENEWALS:
                break
        assert wire.seen.count(b"OPNF") >= 2 * (1 + RENEWALS)  # each with its answer
        assert (len(wire.clients), len(served.applied)) == (1, 2 * number)
        assert b"p_set_kw" not in wire.seen
