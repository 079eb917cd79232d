"""MATLAB's binary `.mat` files, versions 5 to 7.

A case needs only matrices, text and structs. Reading those here bounds what a file may unpack to, and keeps damaged
files away from native code.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from gridkeel.errors import quoted
from gridkeel.netfiles.draft import UnreadableError
from gridkeel.netfiles.matpower.case import Case, Value
from gridkeel.numerics.arrays import Floats

MAX_UNPACKED_BYTES = 64 * 2**20
MAX_ARRAYS = 20_000
MAX_ENTRIES = 8_000_000
HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_STORED_AS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_STRUCT, _CHAR, _SPARSE, _NUMERIC = 2, 4, 5, range(6, 16)
_COMPLEX_FLAG = 0x800
_WAY_OUT = "in MATLAB or Octave, write it with save('case.mat', 'mpc', '-v7')"


def decode(data: bytes) -> Case:
    """The case in the bytes of a `.mat` file. Raises `UnreadableError`."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[HEADER_BYTES - 4 : HEADER_BYTES])
    if order is None:
        raise UnreadableError(f"this is not a MAT-file of version 5 to 7 (7.3 is another format): {_WAY_OUT}")
    try:
        variables = _Reader(order).variables(memoryview(data)[HEADER_BYTES:])
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise UnreadableError(f"the file is damaged or cut short: {_WAY_OUT}") from None
    structs = [name.removesuffix("bus") for name in variables if name.partition(".")[2] == "bus"]
    if len(structs) > 1 and "mpc." not in structs:
        raise UnreadableError(f"the file has several cases, and none is called mpc: {_WAY_OUT}")
    prefix = "mpc." if "mpc." in structs else "".join(structs)
    return Case({name.removeprefix(prefix): value for name, value in variables.items() if name.startswith(prefix)})


class _Reader:
    def __init__(self, order: str) -> None:
        self._order = order
        self._found: dict[str, Value] = {}
        self._arrays = self._entries = 0

    def variables(self, data: memoryview) -> dict[str, Value]:
        room = MAX_UNPACKED_BYTES
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                unpacked = unpacker.decompress(body, room + 1)
                if (room := room - len(unpacked)) < 0:
                    raise UnreadableError(f"the file unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB")
                if not unpacker.eof:
                    raise ValueError
                ((kind, body),) = self._elements(memoryview(unpacked))
            if kind != _MATRIX:
                raise ValueError
            self._array(body, None)
        return self._found

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # up to four bytes share the tag's eight
                yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _numbers(self, kind: int, body: memoryview) -> Floats:
        stored = np.frombuffer(body, dtype=self._order + _STORED_AS[kind])
        self._entries += len(stored)
        if self._entries > MAX_ENTRIES:
            raise UnreadableError(f"the file holds more numbers than a case within the limits has: {_WAY_OUT}")
        return stored.astype(float)

    def _array(self, body: memoryview, path: str | None) -> None:
        self._arrays += 1
        if self._arrays > MAX_ARRAYS:
            raise UnreadableError(f"the file holds more than {MAX_ARRAYS} arrays: {_WAY_OUT}")
        if not body:
            return
        parts = self._elements(body)
        flags, dimensions, own_name = islice(parts, 3)
        path = path or _text(own_name[1]).replace(".", "_")
        self._found[path] = None
        word = int(self._numbers(*flags)[0])
        kind = word & 0xFF
        if kind not in (_STRUCT, _CHAR, _SPARSE, *_NUMERIC):
            return
        shape = [int(size) for size in self._numbers(*dimensions)[:32]]
        if kind == _STRUCT and math.prod(shape) == 1 and path.count(".") < 2:
            width, names = islice(parts, 2)
            step = int(self._numbers(*width)[0]) or 1
            for at, (_, member) in zip(range(0, len(names[1]), step), parts, strict=True):
                self._array(member, f"{path}.{_text(names[1][at : at + step])}")
        elif kind == _CHAR:
            self._found[path] = "".join(_text(text) for _, text in islice(parts, 1))
        elif kind == _SPARSE:
            # No table of a case is sparse, but added constraints are, and those must be seen to be refused.
            _, _, values = islice(parts, 3)
            self._found[path] = self._numbers(*values)[None, :]
        elif kind in _NUMERIC:
            real, *imaginary = (self._numbers(*part) for part in islice(parts, 2 if word & _COMPLEX_FLAG else 1))
            if imaginary and imaginary[0].any() and path.rpartition(".")[2] in ("bus", "gen", "branch", "gencost"):
                raise UnreadableError(f"{quoted(path)} holds complex numbers")
            self._found[path] = real.reshape((shape[0], math.prod(shape[1:])), order="F")


def _text(body: memoryview) -> str:
    """Only names and the version matter, and they are ASCII in every width of character."""
    return bytes(body[:256]).replace(b"\0", b"").decode("ascii", errors="replace")
