"""How long `four-bus` goes without a writer when its leader fails. Exits 1 on a miss.

Two services, the plant and PostgreSQL are real processes. Each service reaches the plant and the database through
proxies of its own, which log its writes and make the faults.
"""

import itertools
import os
import shutil
import signal
import socket
import ssl
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import httpx

from benchmarks.report import heading, table
from gridkeel_service.api.server import Tls
from gridkeel_service.store import file_name
from gridkeel_service.store.backends import Location
from tests.postgres import Server, initdb, running
from tests.running import started

TARGET_S, PATIENCE_S, PERIOD_S = 10.0, 60.0, 0.5
SITE, TOKEN, WRITE_REGISTERS = "four-bus", "failover", 16


def until(condition: Callable[[], Any]) -> Any:
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"it has not come about in {PATIENCE_S:g} s")
        time.sleep(0.05)
    return found


class Tap:
    """A loopback proxy. While it stalls it still acknowledges, and it delivers everything once it is mended."""

    def __init__(self, port: int, watch: Callable[[bytes], None] = lambda _: None) -> None:
        self._target, self._watch, self._refusing = port, watch, False
        self._listener, self._flowing = socket.create_server(("127.0.0.1", 0)), threading.Event()
        self._sockets: list[socket.socket] = []
        self.port = self._listener.getsockname()[1]
        self.mend()
        threading.Thread(target=self._accept, daemon=True).start()

    def stall(self) -> None:
        self._flowing.clear()

    def refuse(self) -> None:
        self._refusing = True
        _hang_up(*self._sockets)

    def mend(self) -> None:
        self._refusing = False
        self._flowing.set()

    def close(self) -> None:
        self._flowing.set()
        _hang_up(self._listener, *self._sockets)
        for own in self._listener, *self._sockets:
            own.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                near, far = self._listener.accept()[0], socket.socket()
                self._sockets += near, far
                if self._refusing or far.connect_ex(("127.0.0.1", self._target)):
                    _hang_up(near)
                    continue
                for way in (near, far, self._watch), (far, near, lambda _: None):
                    threading.Thread(target=self._pump, args=way, daemon=True).start()

    def _pump(self, source: socket.socket, sink: socket.socket, watch: Callable[[bytes], None]) -> None:
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                watch(data)
                self._flowing.wait()
                sink.sendall(data)
        self._flowing.wait()
        _hang_up(source, sink)


def _hang_up(*sockets: socket.socket) -> None:
    for own in sockets:
        with suppress(OSError):
            own.shutdown(socket.SHUT_RDWR)


class Instance:
    def __init__(self, pair: "Pair", name: str) -> None:
        self._pair, self._name, self._frozen = pair, name, threading.Event()
        self._freeze_in: str | None = None
        self._recording = False
        self.plant = pair.stack.enter_context(closing(Tap(pair.plant_port, self._to_plant)))
        self.database = pair.stack.enter_context(closing(Tap(pair.server.port, self._to_database)))
        self.url = ""
        self.launch()

    def launch(self) -> None:
        pair, tls = self._pair, self._pair.tls
        flags = ["--port", 0, "--plant-port", self.plant.port, "--period", PERIOD_S]
        flags += ["--tls-cert", tls.certificate, "--tls-key", tls.key] if tls else []
        environment = {"GRIDKEEL_DATABASE_URL": pair.server.url(pair.database, self.database.port)}
        environment |= {"GRIDKEEL_TOKEN": TOKEN, "GRIDKEEL_DATA_DIR": str(pair.folder / self._name)}
        self.command = pair.stack.enter_context(started("serve", SITE, *flags, **environment))
        pair.stack.callback(self.resume)

    def connect(self) -> None:
        self.url, tls = self.command.next("listening")["url"], self._pair.tls
        trust = ssl.create_default_context(cafile=tls.certificate if tls else None)
        keys: dict[str, Any] = {"headers": {"Authorization": f"Bearer {TOKEN}"}, "timeout": PATIENCE_S}
        client = httpx.Client(base_url=f"{self.url}/api/v1", verify=trust, trust_env=False, **keys)
        self.api = self._pair.stack.enter_context(client)

    def state(self) -> Any:
        return self.api.get("state").raise_for_status().json()

    def alarmed(self) -> bool:
        return any(alarm["kind"] == "store" and not alarm["cleared"] for alarm in self.state()["alarms"])

    def freeze(self, moment: str | None = None) -> None:
        if moment:
            self._frozen.clear()
            self._freeze_in = moment
            until(self._frozen.is_set)
        else:
            self.command.process.send_signal(signal.SIGSTOP)

    def resume(self) -> None:
        self.command.process.send_signal(signal.SIGCONT)

    def _reached(self, moment: str) -> None:
        if self._freeze_in == moment:
            self._freeze_in = None
            time.sleep(0.1)  # until it waits for the answer: no lease covers the instant between a check and a send
            self.freeze()
            self._frozen.set()

    def _to_plant(self, request: bytes) -> None:
        if request[7] == WRITE_REGISTERS:
            self._pair.writes.append((time.monotonic(), self))
            self._reached("write")

    def _to_database(self, request: bytes) -> None:
        if b'"readings"' in request:  # a cycle's record, sent while it holds the writers' lock
            self._recording = True
            self._reached("transaction")
        elif self._recording and b"COMMIT" in request:  # on resuming, only the lease stands between it and a write
            self._recording = False
            self._reached("record")


class Pair:
    def __init__(self, stack: ExitStack, server: Server, folder: Path, tls: Tls | None) -> None:
        self.stack, self.server, self.folder, self.tls = stack, server, folder, tls
        self.database, self.writes = server.new_database(), list[tuple[float, Instance]]()
        self.plant_port = stack.enter_context(started("plant", SITE, "--port", 0)).next("listening")["port"]
        self.both = Instance(self, "a"), Instance(self, "b")  # at once, on an empty database
        for instance in self.both:
            instance.connect()
        until(lambda: self.both[0].api.put("mode", json={"mode": "automatic"}).is_success)

    def settled(self) -> tuple[Instance, Instance]:
        """The leader and the standby, once both show a dispatch that is applied from now on."""
        ((last,),) = self.sql("SELECT coalesce(max(id), 0) FROM cycles")

        def roles() -> tuple[Instance, Instance] | None:
            first, second = states = [own.state() for own in self.both]
            if first["leading"] == second["leading"] or any((own["applied_id"] or 0) <= last for own in states):
                return None
            return self.both if first["leading"] else self.both[::-1]

        return until(roles)

    def sql(self, query: str) -> Any:
        schema = Location(Path(file_name(SITE))).schema
        return self.server.sql(self.database, query.replace("FROM ", f'FROM "{schema}".'))

    def writes_again(self, since: float, but: Instance | None = None) -> float:
        return until(lambda: next((at for at, who in self.writes if at > since and who is not but), None)) - since

    def one_writer_at_a_time(self) -> bool:
        """The plant's writers changed only as the lease did, and in its order."""
        leaders = iter(self.sql("SELECT detail ->> 'address' FROM audit WHERE action = 'lead' ORDER BY id"))
        return all((who.url,) in leaders for who, _ in itertools.groupby(who for _, who in self.writes))


@contextmanager
def paired(server: Server, folder: Path, tls: Tls | None = None) -> Iterator[Pair]:
    with ExitStack() as stack:
        yield Pair(stack, server, folder, tls)


def ended(pair: Pair, number: int = signal.SIGKILL) -> float:
    leader, _ = pair.settled()
    since = time.monotonic()
    leader.command.process.send_signal(number)
    return pair.writes_again(since, leader)


def frozen(pair: Pair, moment: str | None = None) -> float:
    leader, _ = pair.settled()
    leader.freeze(moment)
    seconds = pair.writes_again(time.monotonic(), leader)
    leader.resume()
    pair.settled()
    return seconds


def cut_off(pair: Pair, how: Callable[[Tap], None]) -> float:
    leader, _ = pair.settled()
    how(leader.database)
    seconds = pair.writes_again(time.monotonic(), leader)
    until(leader.alarmed)
    leader.database.mend()
    pair.settled()
    return seconds


def without_database(pair: Pair, outage_s: float = 6.0) -> float:
    """Until both have raised the alarm. Neither may write from then on."""
    pair.settled()
    since = time.monotonic()
    pair.server.stop()
    try:
        until(lambda: all(own.alarmed() for own in pair.both))
        seconds, written = time.monotonic() - since, len(pair.writes)
        time.sleep(outage_s)
        if len(pair.writes) > written:
            raise AssertionError("the plant was written to while there was no database")
    finally:
        pair.server.start()
    pair.settled()
    return seconds


FAULTS: dict[str, Callable[[Pair], float]] = {
    "Leader stopped in order": partial(ended, number=signal.SIGTERM),
    "Leader killed": ended,
    "Leader frozen, then resumed": frozen,
    "The same, between a record and its write": partial(frozen, moment="record"),
    "The same, in the middle of a write": partial(frozen, moment="write"),
    "The same, in the middle of a transaction": partial(frozen, moment="transaction"),
    "Its database connections refused": partial(cut_off, how=Tap.refuse),
    "Its database connections stalled": partial(cut_off, how=Tap.stall),
    "Database stopped (until both alarm)": without_database,
}


def main() -> int:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if (program := shutil.which(initdb())) is None:
        sys.exit("this needs PostgreSQL's initdb: install postgresql")
    heading(f"From a fault to the other instance's first write. The target is {TARGET_S:g} s.")
    met = []

    def rows(server: Server) -> Iterator[list[str]]:
        for name, fault in FAULTS.items():
            with tempfile.TemporaryDirectory() as folder, paired(server, Path(folder)) as pair:
                seconds, alone = fault(pair), pair.one_writer_at_a_time()
            met.append(alone and seconds <= TARGET_S)
            yield [name, f"{seconds:.1f}", "yes" if alone else "NO"]

    with running(program) as server:
        table(["Fault", "Seconds", "One writer"], rows(server))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
