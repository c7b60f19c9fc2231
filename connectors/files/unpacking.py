"""From a path to bytes, and from bytes to text. Formats are told by their content, never by the file's name."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import unicodedata
import zipfile
import zlib
from pathlib import Path
from typing import IO

from ..domain.errors import InputError
from . import limits
from .options import Note

ZIP = b"PK\x03\x04"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_BLOCK = 1 << 22
_STRAY = "[\udc80-\udcff]"  # a byte that is not UTF-8, under `surrogateescape`
_CENTRAL_EUROPEAN = rb"[a-z][\xb9\xb3\xbf\x9f\xec][a-z]|\x9c[\xe6cl]"  # in cp1252, no word has these
_CODE_PAGES = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950"]


def read_bytes(path: Path) -> bytes:
    """The file's content, out of its gzip, bzip2, xz or zip wrapping. A workbook stays zipped."""
    try:
        limits.check_bytes(path.stat().st_size, "the file")
        with path.open("rb") as stream:
            data = _read_within_limit(stream, "the file")
    except OSError as error:
        raise InputError(f"cannot be opened: {error.strerror}") from None
    try:
        return _unzip(_decompress(data))
    except DAMAGE as error:
        raise InputError(f"cannot be unpacked, so it is damaged, cut short or encrypted: {error}") from None


def _read_within_limit(stream: io.BufferedIOBase | IO[bytes], what: str) -> bytes:
    content = io.BytesIO()
    while block := stream.read(_BLOCK):
        content.write(block)
        limits.check_bytes(content.tell(), what)
    return content.getvalue()


def _decompress(data: bytes) -> bytes:
    packed = io.BytesIO(data)
    if data.startswith(b"\x1f\x8b"):
        return _read_within_limit(gzip.GzipFile(fileobj=packed), "the unpacked file")
    if re.match(rb"BZh\d1AY", data):
        return _read_within_limit(bz2.BZ2File(packed), "the unpacked file")
    if data.startswith(b"\xfd7zXZ"):
        return _read_within_limit(lzma.LZMAFile(packed), "the unpacked file")
    return data


def _unzip(data: bytes) -> bytes:
    if not data.startswith(ZIP):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        limits.check_bytes(sum(member.file_size for member in archive.infolist()), "the unpacked file")
        names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
        if "[Content_Types].xml" in names or "content.xml" in names:
            return data
        if len(names) != 1:
            raise InputError(f"the archive holds {len(names)} files ({', '.join(names[:5])}): unpack the one to read")
        return read_member(archive, names[0])


def read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """In blocks, as the size that a zip states may be untrue."""
    with archive.open(name) as stream:
        return _read_within_limit(stream, "the unpacked file")


def decode(data: bytes, encoding: str | None, note: Note) -> str:
    """The text, without a byte-order mark and with `\\n` as its only line end."""
    encoding = encoding or _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known encoding: try utf-8, utf-16 or cp1252") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"the text is not valid {encoding} ({error}): name its --encoding") from None
        text = _decode_legacy(data, note)
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("this is not text, Parquet or a workbook. If it is text, name its --encoding")
    if not text.isascii():
        limits.check_bytes(sys.getsizeof(text) // 2, "the decoded text")  # one emoji makes every letter take four bytes
        text = unicodedata.normalize("NFC", text.replace("\ufeff", ""))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?i:iso|windows)[\w-]+)", head)
    return declared[1].decode() if declared else None


def _decode_legacy(data: bytes, note: Note) -> str:
    head = data[:100_000]
    mixed = head.decode("utf-8", "surrogateescape")
    stray = len(re.findall(_STRAY, mixed))
    if len(re.findall(r"[^\x00-\x7f]", mixed)) >= 3 * stray > 0 or (not stray and not head.isascii()):
        note("the text is UTF-8 but for some bytes, which are read as cp1252 (--encoding overrides this)")
        mixed = data.decode("utf-8", "surrogateescape")
        return re.sub(_STRAY, lambda byte: bytes([ord(byte[0]) & 0xFF]).decode("cp1252", "replace"), mixed)
    encoding = "cp1250" if re.search(_CENTRAL_EUROPEAN, head) else "cp1252"
    # Western accents come singly, and detectors mistake so few for other code pages. Other scripts come in runs.
    if re.search(rb"[\x80-\xff]{4}", head):
        from charset_normalizer import from_bytes

        names = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][ \x40-\xff]*", head)))
        best = from_bytes(names, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else encoding
    if b"\0" not in head:
        note(f"the text is not UTF-8: read as {encoding} (--encoding overrides this)")
    return data.decode(encoding, "replace")
