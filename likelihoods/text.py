"""Text files as any editor saves them, read as one clean form."""

import codecs
import re
import stat
from pathlib import Path

from .base import DataError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SPACES = "\u00a0\u1680\u202f\u205f\u3000" + "".join(map(chr, range(0x2000, 0x200B)))
_DASHES = "\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d"
_INVISIBLE = "\u00ad\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\ufeff"
_PLAIN = str.maketrans(
    dict.fromkeys(_SPACES + "\t\v\f", " ")
    | dict.fromkeys(_DASHES, "-")
    | dict.fromkeys(_INVISIBLE, "")
    | dict.fromkeys("\r\u0085\u2028\u2029", "\n")
)
_WINDOWS_LINE_END = re.compile("\r\r?\n")
_DOS_END_OF_FILE = "\x1a"


def read_text(path: Path, *, max_bytes: int) -> str:
    """The file's text with "\\n" line ends, plain spaces (also for tabs) and plain minus signs."""
    try:
        text = _decode(read_bytes(path, max_bytes=max_bytes))
    except UnicodeError as error:
        raise DataError(f"{path}: its Unicode is broken or cut short; save it as UTF-8") from error
    if "\0" in text:
        raise DataError(f"{path}: this is a binary file; save it as plain text")
    if "\r" in text:
        text = _WINDOWS_LINE_END.sub("\n", text)
    return text.translate(_PLAIN).rstrip(_DOS_END_OF_FILE)


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a device or a pipe"
            raise DataError(f"{path}: this is {kind}, not a file")
        if status.st_size > max_bytes:
            raise DataError(f"{path}: the file has {status.st_size:,} bytes; the limit is {max_bytes:,}")
        return path.read_bytes()
    except FileNotFoundError as error:
        raise DataError(f"{path}: no such file") from error
    except (OSError, ValueError) as error:
        raise DataError(f"{path}: cannot be read ({getattr(error, 'strerror', None) or error})") from error


def _decode(raw: bytes) -> str:
    if wide := _wide_encoding(raw):
        return raw.decode(wide)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        classic_mac = b"\r" in raw and b"\n" not in raw
        legacy = "mac_roman" if classic_mac else "cp1252"
        return raw.removeprefix(codecs.BOM_UTF8).decode(legacy, errors="replace")


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows itself by a zero in every other byte of its ASCII characters.
    even, odd = raw[0:4096:2], raw[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) > 8 * low.count(0):
            return encoding
    return None
