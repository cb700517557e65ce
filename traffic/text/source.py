"""The one place where a file is opened, decompressed and decoded."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import IO, Any

from ..trace import Notes

BLOCK_BYTES = 1 << 20
LONGEST_LINE = 64 << 20

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    rb"\x0c\xa5[\x01\x02]\x00": "an nfcapd file: export it with `nfdump -r FILE -o csv`",
    rb"\xde\xad\xbe\xef": "a SiLK file: export it with `rwcut`",
    rb"PAR1": "a Parquet file: export it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it in with `zstdcat FILE |` and give - as the file",
    rb"\x04\x22\x4d\x18": "compressed with lz4: pipe it in with `lz4cat FILE |` and give - as the file",
    rb"snoop\0|GMBU": "a snoop or NetMon capture: convert it with `editcap -F pcapng`",
    rb".{257}ustar": "a tar archive: unpack it first",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Source:
    """A file that can be read many times. A pipe, or `-` for standard input, is first copied to disk."""

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        self._path = os.fspath(path)
        self._encoding = encoding
        self.name = "standard input" if self._path == "-" else self._path
        if self._path == "-":
            self._spool(sys.stdin.buffer)
        elif not stat.S_ISREG(mode := os.stat(self._path).st_mode):
            if stat.S_ISCHR(mode) or stat.S_ISBLK(mode):
                raise ValueError(f"{self.name}: this is a device, not a file")
            with open(self._path, "rb") as pipe:
                self._spool(pipe)

    def _spool(self, pipe: IO[bytes]) -> None:
        self._copy = tempfile.NamedTemporaryFile(prefix="lazyctrl-input-")  # noqa: SIM115
        shutil.copyfileobj(pipe, self._copy)
        self._copy.flush()
        self._path = self._copy.name

    def blocks(self, notes: Notes) -> Iterator[bytes]:
        """The decompressed content. Every block but the last has at least BLOCK_BYTES."""
        with ExitStack() as stack:
            block = bytearray()
            try:
                file = self._open(stack)
                # Unlike read, read1 hands over what came before a cut in a compressed stream.
                while piece := file.read1(BLOCK_BYTES):
                    block += piece
                    if len(block) >= BLOCK_BYTES:
                        yield bytes(block)
                        block.clear()
            except EOFError:
                notes.warn(CUT_SHORT)
            except (zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
                if isinstance(error, OSError) and error.errno is not None:
                    raise
                raise ValueError(f"the compressed data is damaged ({error})") from None
            if block:
                yield bytes(block)

    def _open(self, stack: ExitStack) -> Any:
        file: Any = stack.enter_context(open(self._path, "rb"))  # noqa: SIM115
        if file.peek(4).startswith(b"PK\x03\x04"):
            file = stack.enter_context(_only_member(stack.enter_context(zipfile.ZipFile(file))))
        for magic, unpack in _COMPRESSED.items():
            if re.match(magic, file.peek(8)):
                return stack.enter_context(unpack(file))
        return file

    def head(self) -> bytes:
        return next(self.blocks(Notes()), b"")

    def lines(self, notes: Notes) -> Iterator[tuple[int, list[str]]]:
        """Runs of lines without their endings, each with the number of its first line."""
        blocks = self.blocks(notes)
        head = next(blocks, b"")
        encoding = self._find_encoding(head)
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
        number, rest = 1, ""
        for block in chain([head], blocks, [b""]):
            try:
                text = decoder.decode(block, final=not block and CUT_SHORT not in notes.warnings)
            except UnicodeError as error:
                if isinstance(error, UnicodeDecodeError):
                    number += error.object.count(b"\n", 0, error.start)
                raise ValueError(
                    f"line {number} is not {encoding} text: name the encoding, as in --encoding cp1252"
                ) from None
            # Files joined with cat have a byte-order mark at each seam; DOS tools end with Ctrl-Z.
            *lines, rest = (rest + text.replace("\ufeff", "").replace("\x1a", "")).split("\n")
            if len(rest) > LONGEST_LINE:
                raise ValueError(f"line {number + len(lines)} is longer than {LONGEST_LINE >> 20} MB")
            if lines:
                yield number, lines
                number += len(lines)
        if rest and CUT_SHORT not in notes.warnings:
            yield number, [rest]

    def numbered_lines(self, notes: Notes) -> Iterator[tuple[int, str]]:
        for first, lines in self.lines(notes):
            yield from enumerate(lines, first)

    def _find_encoding(self, head: bytes) -> str:
        for magic, advice in _FOREIGN.items():
            if re.match(magic, head, re.DOTALL):
                raise ValueError(f"this is {advice}")
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if self._encoding:
            return self._encoding
        sample = head[:512]
        even, odd = sample[::2].count(0), sample[1::2].count(0)
        if max(even, odd) > len(sample) // 4 and min(even, odd) <= len(sample) // 64:
            return "utf-16-le" if odd > even else "utf-16-be"
        if even or odd:
            raise ValueError("this is neither text nor a pcap or pcapng capture")
        return "utf-8"


CUT_SHORT = "the compressed file is cut short, and was read up to the cut"


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("this is a spreadsheet or office document: save it as CSV")
    if len(names) != 1:
        raise ValueError(f"this zip archive holds {len(names)} files: unpack it and name one")
    try:
        return archive.open(names[0])
    except RuntimeError as error:  # encrypted, or packed by a method that Python lacks
        raise ValueError(f"this zip archive cannot be unpacked ({error})") from None
