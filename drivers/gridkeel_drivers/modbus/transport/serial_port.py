"""Modbus RTU frames on a serial port, for either end of the line."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import serial
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from gridkeel_drivers.modbus.config import Line

if sys.platform == "win32":
    _PORT_ERRORS = (OSError, ValueError)
else:
    import termios

    _PORT_ERRORS = (OSError, ValueError, termios.error)

# Polling is the one way to wait for a serial port that every event loop has, Windows's included.
POLL_S = 0.002
_SHORTEST, _LONGEST = 4, 256
_CRC_BYTES = 2


class FrameFinder:
    """Finds frames by length and checksum, since USB adapters do not keep the pauses that should part them."""

    def __init__(self, requests: bool) -> None:
        self._decoder = DecodePDU(requests)
        self._buffer = b""

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The frames that are now whole: the unit id, and the rest from the function code on."""
        buffer, frames, start, used = self._buffer + data, [], 0, 0
        while start + _SHORTEST <= len(buffer):
            if frame := self._frame_at(buffer[start : start + _LONGEST]):
                frames.append((frame[0], frame[1:-_CRC_BYTES]))
                used = start = start + len(frame)
            else:
                start += 1
        self._buffer = buffer[used:][-_LONGEST:]
        return frames

    def clear(self) -> None:
        """Forget the bytes of any frame that is not yet whole."""
        self._buffer = b""

    def _frame_at(self, data: bytes) -> bytes | None:
        try:
            size = self._decoder.calculateRtuFrameSize(data)
        except (IndexError, KeyError):
            return None
        frame = data[:size]
        return frame if _SHORTEST <= size <= len(data) and frame == with_crc(frame[:-_CRC_BYTES]) else None


def with_crc(data: bytes) -> bytes:
    """`data` followed by its Modbus RTU checksum."""
    return data + FramerRTU.compute_CRC(data).to_bytes(_CRC_BYTES, "big")


class SerialPort:
    """No call waits. All but `close` raise OSError with a message for the user."""

    def __init__(self, line: Line) -> None:
        with _plain_errors():
            self._port = serial.Serial(
                line.port,
                line.baud_rate,
                parity=line.parity[0].upper(),
                stopbits=line.stop_bits,
                timeout=0,
                write_timeout=0,
                exclusive=True,
            )

    def receive(self) -> bytes:
        """The bytes that have arrived, at most two of the longest frames. There may be none."""
        with _plain_errors():
            return bytes(self._port.read(2 * _LONGEST))

    def send(self, unit_id: int, body: bytes) -> None:
        """Queue one frame. `body` runs from the function code on, and the checksum is added."""
        with _plain_errors():
            self._port.write(with_crc(bytes([unit_id]) + body))

    def discard_unsent(self) -> None:
        """Drop what is still queued, so that a request which was given up on cannot leave later."""
        with _plain_errors():
            self._port.reset_output_buffer()

    def close(self) -> None:
        """Release the port, discarding anything unsent. It never raises."""
        with suppress(OSError):
            self.discard_unsent()
        with suppress(*_PORT_ERRORS):
            self._port.close()


@contextmanager
def _plain_errors() -> Iterator[None]:
    try:
        yield
    except _PORT_ERRORS as error:
        number = error.args[0] if error.args and isinstance(error.args[0], int) else 0
        known = {
            errno.ENOENT: "there is no such port (check its name and the adapter)",
            errno.EACCES: "permission denied (on Linux, join the port's group, usually dialout)",
            errno.EINVAL: "it does not take these settings (check baud_rate, parity and stop_bits)",
            **dict.fromkeys((errno.EAGAIN, errno.EBUSY), "another program has it open (close that program)"),
        }
        raise OSError(known.get(number) or (os.strerror(number) if number else str(error))) from error
