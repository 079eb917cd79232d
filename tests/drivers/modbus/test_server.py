import asyncio
import gc
import socket
import struct

from hypothesis import given
from hypothesis import strategies as st

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.pointmap import Span
from gridkeel_drivers.modbus.server import Listener, answer
from gridkeel_drivers.modbus.transport.pdu import check_reply, read_request, values_in
from tests.drivers.bench import in_loop


class Sevens:
    def read(self, table, addresses):
        return [7] * len(addresses)

    def write(self, table, address, registers):
        return None


async def ask(listener, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", await listener.open("127.0.0.1", 0))
    try:
        writer.write(request)
        return await reader.read(99)
    except ConnectionError:
        return b""
    finally:
        writer.close()
        listener.close()


@in_loop
async def test_peers_are_told_apart_by_address():
    request, units = bytes.fromhex("0001 0000 0006 01 04 0000 0001"), {1: Sevens()}
    assert (await ask(Listener(units, admits="127.0.0.1".__eq__), request))[7:] == bytes.fromhex("04 02 0007")
    assert await ask(Listener(units, admits="127.0.0.1".__ne__), request) == b""
    assert (await ask(Listener(units, serves=lambda peer, unit: unit != 1), request))[7:] == bytes.fromhex("84 0B")


@in_loop
async def test_a_client_that_does_not_speak_modbus_is_hung_up_on():
    assert await ask(Listener({}), b"GET / HTTP/1.1\r\n\r\n") == b""


@given(st.sampled_from([0, 1, 2, 3, 4, 5, 6, 8, 15, 16, 22, 23, 43, 200]), st.binary(max_size=12))
def test_any_request_gets_an_answer_or_a_refusal_that_blames_the_request(function, data):
    reply = asyncio.run(answer(Sevens(), bytes([function]) + data))
    assert reply[0] == function < 0x80 or reply in [bytes([function | 0x80, code]) for code in (1, 3)]


@given(st.sampled_from(["input", "coil"]), st.integers(1, 9), st.sampled_from([1, 4, 0x84]), st.binary(max_size=6))
def test_any_reply_gives_the_values_asked_for_or_a_plain_error(table, count, function, data):
    span, reply = Span(table, 0, count), bytes([function, len(data)]) + data
    try:
        check_reply(read_request(span), reply)
        found = values_in(reply, span)
    except LinkError:
        return
    assert len(found) == count


@in_loop
async def test_a_client_that_resets_its_connection_leaves_no_traceback(monkeypatch):
    # asyncio clears up after a reset only if the collector happens to finalise the protocol first.
    monkeypatch.setattr(asyncio.StreamReaderProtocol, "__del__", lambda self: None)
    loop, logged, listener = asyncio.get_running_loop(), [], Listener({1: Sevens()})
    loop.set_exception_handler(lambda loop, context: logged.append(context["message"]))
    with socket.create_connection(("127.0.0.1", await listener.open("127.0.0.1", 0))) as client:
        client.setblocking(False)
        client.send(bytes.fromhex("0001 0000 0006 01 04 0000 0001"))
        assert await loop.sock_recv(client, 99)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})
    listener.close()
    gc.collect()
    assert logged == []
