"""An OpenDSS script, run in an engine of its own as far as it describes the circuit.

Scripts come with reports, plots and studies, which write files and start programs. So the engine gets one command at
a time, only of the kinds that build a circuit, and works in a temporary folder with copies of the data files.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import RLock
from typing import Any, TypeAlias

from gridkeel.errors import SiteError, quoted
from gridkeel.files.text import UNDECODED, read_bytes, read_text
from gridkeel.netfiles.draft import UnreadableError

Engine: TypeAlias = Any
MAX_BYTES = 8 * 2**20  # of each file
MAX_LINES = 200_000
MAX_FILES = 1000
MAX_DEPTH = 20
SNAPSHOT = "set tolerance=1e-9 maxiterations=200 maxcontroliter=100"

_BUILDING = frozenset(
    [
        "new",
        "edit",
        "more",
        "m",
        "~",
        "select",
        "enable",
        "disable",
        "open",
        "close",
        "clear",
        "calcvoltagebases",
        "setkvbase",
        "buildy",
        "init",
        "reset",
        "batchedit",
        "var",
        "allocateloads",
        "makebuslist",
        "reprocessbuses",
        "setloadandgenkv",
        "reduce",
        "remove",
        "reconductor",
    ]
)
_REFUSED = frozenset(["makeposseq", "rephase", "distribute", "estimate", "obfuscate", "newactor", "clone"])
_STUDY_OPTIONS = frozenset(
    [
        "mode",
        "number",
        "editor",
        "demandinterval",
        "diverbose",
        "casename",
        "tracecontrol",
        "log",
        "querylog",
        "recorder",
        "showexport",
        "showreports",
        "overloadreport",
        "voltexceptionreport",
        "dssvisualizationtool",
        "registryupdate",
        "activeactor",
        "cpu",
        "parallel",
    ]
)
_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}"']+)"""
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*+""")
_COMMAND = re.compile(r"([^\s,=]*)[\s,]*(=?)(.*)")
_PARAMETER = re.compile(rf"(?:([^\s,=]++)\s*=\s*)?({_VALUE})")
_DATA_FILE = re.compile(rf"\b((?:csv|pqcsv|sng|dbl)?file)\s*=\s*({_VALUE})", re.IGNORECASE)
_LIBRARY = re.compile(rf"\b(userm\w*|shaftm\w*|dynadl\w*)\s*=\s*({_VALUE})", re.IGNORECASE)
_ENGINE_SWITCHES = RLock()


def _unquoted(value: str) -> str:
    return value[1:-1].strip() if value[0] in "\"'([{" else value


def _spelled_out(word: str, words: Sequence[str]) -> str | None:
    """OpenDSS takes a word for the first in its list that begins so."""
    word = word.lower()
    return word if word in words else next((full for full in words if word and full.startswith(word)), None)


def _located(folder: Path, name: str) -> Path:
    """As on Windows, where most models are written: with either slash, and in any case."""
    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        if not os.path.lexists(path / part) and os.path.isdir(path):  # noqa: PTH112 - Path's raises on a long name
            part = next((entry.name for entry in sorted(path.iterdir()) if entry.name.lower() == part.lower()), part)
        path /= part
    return path


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered, and without comments."""
    in_block = False
    for number, line in enumerate(text.split("\n"), 1):
        if in_block or line.lstrip().startswith("/*"):
            in_block = "*/" not in line
        elif (found := _CODE.match(line)) and (code := found[0].strip()):
            yield number, code


def _complaint(error: Exception) -> str:
    words = " ".join(str(error.args[-1]).split())[:300]
    return f"OpenDSS says: {''.join(filter(str.isprintable, words))}"


class _Script:
    def __init__(self, engine: Engine, scratch: Path) -> None:
        self._engine, self._scratch, self._lines, self._files = engine, scratch, 0, 0
        executive = engine.Executive
        self._commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self._options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]

    def run(self, path: Path, depth: int = 0) -> None:
        folder = path.parent
        for number, line in _lines(read_text(path, MAX_BYTES)):
            try:
                folder = self._obey(line, folder, depth)
            except (UnreadableError, OSError) as error:
                raise SiteError(str(path), [f"line {number}: {error.args[-1]}"]) from None
            except self._engine.DSSException as error:
                raise SiteError(str(path), [f"line {number}: {_complaint(error)}"]) from None

    def _obey(self, line: str, folder: Path, depth: int) -> Path:
        """Returns the folder in which the next line's files are looked for."""
        self._lines += 1
        if self._lines > MAX_LINES:
            raise UnreadableError(f"the model has more than the limit of {MAX_LINES} commands: reduce it")
        word, assigns, rest = _COMMAND.findall("~ " + line[1:] if line[0] == "~" else line)[0]
        command = "edit" if assigns else _spelled_out(word, self._commands)
        parameters = _PARAMETER.findall(rest) if command in ("redirect", "compile", "cd", "set", "solve") else []
        named = _unquoted(parameters[0][1]) if parameters else ""
        if command is None:
            raise UnreadableError(f"{quoted(word)} is not an OpenDSS command")
        if command in _REFUSED:
            raise UnreadableError(f"the command {command} is not supported: run it in OpenDSS, and save the circuit")
        if command in ("redirect", "compile"):
            if depth >= MAX_DEPTH:
                raise UnreadableError(f"files are nested more than {MAX_DEPTH} deep: does one redirect to itself?")
            self.run(path := self._file(folder, named, ".dss"), depth + 1)
            return path.parent if command == "compile" else folder
        if command in ("set", "solve"):
            folder = self._set(parameters, folder)
        if command in ("solve", "solveall", "clearall"):
            self._engine.Text.Command(command.removesuffix("all"))
        elif command in _BUILDING:
            self._build(line if assigns else f"{command} {rest}", folder)
        return self._moved(folder, named) if command == "cd" else folder

    def _build(self, line: str, folder: Path) -> None:
        def copied(found: re.Match[str]) -> str:
            data = read_bytes(self._file(folder, _unquoted(found[2])), MAX_BYTES)
            (self._scratch / f"data{self._files}").write_bytes(data)
            return f"{found[1]}=data{self._files}"

        for key, value in _LIBRARY.findall(line):
            if _unquoted(value).lower() not in ("", "none"):
                raise UnreadableError(f"{key} loads a program library, which is not supported: use a built-in model")
        line = _DATA_FILE.sub(copied, line)
        if UNDECODED in line:
            raise UnreadableError("it has a character that is not UTF-8: save the file as UTF-8")
        self._engine.Text.Command(line)

    def _set(self, parameters: list[tuple[str, str]], folder: Path) -> Path:
        for key, value in parameters:
            option = _spelled_out(key, self._options)
            if option is None:
                raise UnreadableError(f"{quoted(key or value)} is not an OpenDSS option: write Set option=value")
            if option == "datapath":
                folder = self._moved(folder, _unquoted(value))
            elif option not in _STUDY_OPTIONS:
                self._build(f"set {option}={value}", folder)
        return folder

    @staticmethod
    def _moved(folder: Path, name: str) -> Path:
        """A folder that is not there is one on the author's machine."""
        return there if os.path.isdir(there := _located(folder, name)) else folder  # noqa: PTH112

    def _file(self, folder: Path, name: str, suffix: str = "") -> Path:
        self._files += 1
        if self._files > MAX_FILES:
            raise UnreadableError(f"the model reads more than the limit of {MAX_FILES} files: join some")
        for path in (_located(folder, name), _located(folder, name + suffix)):
            if os.path.isfile(path):  # noqa: PTH113
                return path
        raise UnreadableError(f"there is no file {quoted(name)}: give its path from the folder of this file")


@contextmanager
def _private_engine() -> Iterator[tuple[Engine, Path]]:
    try:
        from opendssdirect import dss
    except ImportError:
        raise UnreadableError("reading an OpenDSS model needs the opendss extra: install 'gridkeel[opendss]'") from None
    # These switches belong to the process, not to an engine, so they are put back.
    switches = (dss.Basic.AllowChangeDir, dss.Basic.AllowEditor, dss.Basic.AllowForms, dss.Basic.AllowDOScmd)
    with _ENGINE_SWITCHES, TemporaryDirectory(prefix="gridkeel-", ignore_cleanup_errors=True) as scratch:
        were_on = [switch for switch in switches if switch()]
        for switch in were_on:
            switch(False)
        engine = dss.NewContext()
        try:
            engine.Basic.DataPath(scratch)
            yield engine, Path(scratch)
        finally:
            engine.Basic.ClearAll()
            for switch in were_on:
                switch(True)


@contextmanager
def solved(path: Path) -> Iterator[Engine]:
    """An engine that holds the script's circuit, solved as a snapshot with its controls settled."""
    with _private_engine() as (engine, scratch):
        _Script(engine, scratch).run(path)
        try:
            if not engine.Basic.NumCircuits():
                raise UnreadableError("it defines no circuit: name the master file, which has New Circuit")
            engine.Text.Command(SNAPSHOT)
            engine.Solution.Solve()
            if not engine.Solution.Converged():
                raise UnreadableError("OpenDSS finds no power flow for it: the load may be more than it can carry")
            yield engine
        except engine.DSSException as error:
            raise UnreadableError(_complaint(error)) from None
