"""A real PostgreSQL that is thrown away afterwards."""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest

PASSWORD = "hush-5ecret"


def initdb():
    """Debian keeps it off the path."""
    return str(max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default="initdb"))


class Server:
    def __init__(self, binaries, folder):
        self._binaries, self._folder = binaries, folder
        self._as = {"user": "postgres"} if os.name == "posix" and os.geteuid() == 0 else {}  # it refuses root
        if self._as:
            shutil.chown(folder, "postgres")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        (folder / "password").write_text(PASSWORD)
        self._run("initdb", "-U", "keel", "--pwfile=password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        with (folder / "data" / "postgresql.conf").open("a") as settings:
            settings.write(f"port = {self.port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\n")
            settings.write("fsync = off\n")

    def _run(self, program, *arguments, check=True):
        command = [self._binaries / program, "-D", "data", *arguments]
        subprocess.run(command, cwd=self._folder, check=check, stdout=subprocess.DEVNULL, timeout=90, **self._as)

    def start(self):
        self._run("pg_ctl", "-l", "log", "-w", "start")

    def stop(self):
        self._run("pg_ctl", "-m", "immediate", "-w", "stop", check=False)

    def url(self, database, port=None):
        return f"postgresql://keel:{PASSWORD}@127.0.0.1:{port or self.port}/{database}"

    def sql(self, database, statement):
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self):
        self.sql("postgres", f"CREATE DATABASE {(name := 'd' + secrets.token_hex(6))}")
        return name


@contextmanager
def running(program):
    """`program` is the path of initdb. The folder is not pytest's, which only its own user can enter."""
    with tempfile.TemporaryDirectory(prefix="gridkeel-postgres-") as folder:
        server = Server(Path(program).resolve().parent, Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop()


@pytest.fixture(scope="module", name="postgres")
def postgres_fixture(program):
    with running(program(initdb())) as server:
        yield server
