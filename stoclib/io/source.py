"""Open a path as seekable bytes, and detect their encoding. This covers standard input, compression and workbooks."""

import bz2
import codecs
import csv
import gzip
import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from datetime import date, time, timedelta
from typing import IO, Any

from .. import _limits
from .._extras import optional

# The first bytes of compressed files. In bzip2, the level is followed by the marker of a block or of the stream's end.
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open, b"\xfd7zXZ": lzma.open}
_LONGEST_MAGIC = 10  # bytes that those patterns may match
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gb18030")
_ZEROS_IN_UTF16 = 0.25  # text with more than this share of zero bytes is UTF-16, in which digits are half zeros
_FORECAST_FROM = 1 / 16  # past this share of the size limit, the compression ratio so far predicts the whole size
_FORECAST_SLACK = 0.8  # allows for a prediction that is too high


def peek(file: IO[bytes], size: int) -> bytes:
    """Return the first bytes of a file, and go back to its start."""
    file.seek(0)
    head = file.read(size)
    file.seek(0)
    return head


@contextmanager
def opened(path: Any) -> Iterator[IO[bytes]]:
    """Open a path, "-" or a file object, and yield its decompressed bytes as a seekable file."""
    with ExitStack() as stack:
        if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
            raise ValueError(f"path must be a file name, '-' or an open file, not {path!r}")
        if path == "-":
            path = getattr(sys.stdin, "buffer", sys.stdin)
        if hasattr(path, "read"):
            file = stack.enter_context(_copied(path))
        else:
            file = stack.enter_context(open(path, "rb"))
            if not file.seekable():
                file = stack.enter_context(_copied(file))
        for magic, opener in _OPENERS.items():
            if re.match(magic, peek(file, _LONGEST_MAGIC)):
                try:
                    file = stack.enter_context(_copied(stack.enter_context(opener(file)), file))
                except (EOFError, zlib.error, lzma.LZMAError, OSError) as error:
                    if getattr(error, "errno", None):  # an error of the disk, and not of the data
                        raise
                    raise ValueError(f"the compressed data are damaged or cut short: {error}") from None
        yield file


def check_size(size: float) -> None:
    """Refuse input that is larger than the limit."""
    if size > _limits.INPUT_BYTES:
        raise ValueError(
            f"it holds more than the limit of {_limits.INPUT_BYTES} bytes, decompressed; save large data as .npy"
        )


@contextmanager
def _copied(stream: Any, packed: IO[bytes] | None = None) -> Iterator[IO[bytes]]:
    """Yield a seekable copy of a stream, which goes to disk if it is large.

    `packed` is the compressed file behind the stream. The share of it that has been read predicts the final size, so
    input that is too large is refused before it fills the disk.
    """
    if packed:
        whole = packed.seek(0, os.SEEK_END)
        packed.seek(0)
    with tempfile.SpooledTemporaryFile(max_size=1 << 24) as copy:
        while block := stream.read(1 << 20):
            copy.write(block.encode() if isinstance(block, str) else block)
            check_size(copy.tell())
            if packed and copy.tell() > _FORECAST_FROM * _limits.INPUT_BYTES:
                check_size(_FORECAST_SLACK * copy.tell() * whole / packed.tell())
        copy.seek(0)
        yield copy


def encoding_of(file: IO[bytes], names: Sequence[str]) -> str:
    """Detect the encoding. Numbers are the same in every code page, so the column `names` decide among code pages."""
    head = peek(file, 1 << 16)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > _ZEROS_IN_UTF16 * len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if foreign := [name.casefold() for name in names if not name.isascii()]:
            guesses = [match.encoding for match in optional("charset_normalizer", "this encoding").from_bytes(head)]
            for page in (*_CODE_PAGES, *guesses):
                if all(name in head.decode(page, "replace").casefold() for name in foreign):
                    return page
        return _CODE_PAGES[0]
    return "utf-8-sig"


@contextmanager
def sheet_as_text(file: IO[bytes], sheet: str | int | None) -> Iterator[IO[bytes]]:
    """Yield a worksheet as a file of tab-separated UTF-8, with a line for each row."""
    openpyxl = optional("openpyxl", "reading a workbook")
    with tempfile.TemporaryFile() as out:
        try:
            check_size(sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                rows = _rows(_sheet(book, sheet))
                csv.writer(codecs.getwriter("utf-8")(out), delimiter="\t").writerows(map(_cell, row) for row in rows)
            out.seek(0)
        except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError, OSError) as error:
            raise ValueError(f"it is not a readable .xlsx workbook: {error}") from None
        yield out


def _rows(sheet: Any, count: int | None = None) -> Any:
    sheet.reset_dimensions()  # some writers record a size that would cut the data short
    return sheet.iter_rows(values_only=True, max_row=count)


def _has_values(sheet: Any) -> bool:
    """Return whether a worksheet has a number or a date in its first 50 rows."""
    return any(not isinstance(value, str | None) for row in _rows(sheet, 50) for value in row)


def _sheet(book: Any, wanted: str | int | None) -> Any:
    sheets = book.worksheets
    if wanted is None:
        found = list(filter(_has_values, sheets)) or sheets[:1]
    else:
        found = [s for s in sheets if s.title.casefold() == str(wanted).casefold()]
        found = found or [s for index, s in enumerate(sheets) if str(index) == str(wanted)]
    if len(found) != 1:
        raise ValueError(f"choose one of the sheets {', '.join(repr(s.title) for s in sheets)} with sheet= (--sheet)")
    return found[0]


def _cell(value: Any) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return "" if value is None else " ".join(str(value).split())
