"""Text files as people really save them."""

import codecs
from pathlib import Path

from gridkeel.errors import SiteError

UNDECODED = "\N{REPLACEMENT CHARACTER}"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """A file's contents. Raises `SiteError` if it cannot be read, is no plain file, or is over `max_bytes`."""
    try:
        if path.exists() and not path.is_file():
            raise SiteError(str(path), ["this is a folder or a device, not a file"])
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:  # ValueError is for a name that no file can have
        raise SiteError(str(path), [f"cannot be read: {getattr(error, 'strerror', error)}"]) from None
    if len(data) > max_bytes:
        raise SiteError(str(path), [f"the file is larger than the limit of {max_bytes // 2**20} MiB"])
    return data


def read_text(path: Path, max_bytes: int) -> str:
    """A file's text, as `decode` gives it. Raises `SiteError` as `read_bytes` does, and if it is not text."""
    return decode(read_bytes(path, max_bytes), str(path))


def decode(data: bytes, source: str) -> str:
    """The text with plain newlines and no byte-order mark.

    A legacy code page cannot be told from the bytes, so what is not UTF-8 becomes UNDECODED. That does no harm in a
    comment; the caller refuses it anywhere else.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a")
    if "\x00" in text:
        raise SiteError(source, ["this is not a text file"])
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
