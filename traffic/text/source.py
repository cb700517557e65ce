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
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain, islice
from typing import IO, Any

from ..trace import Notes

BLOCK_BYTES = 1 << 20
LONGEST_LINE = 64 << 20
# A compressed file is refused once so many bytes have held no record, if they expanded by such a ratio.
# Real logs expand by 5 to 30. Readers look about 3 MB ahead.
_BARREN = ((4 << 20, 100), (32 << 20, 40))
_BARREN_ROWS = 50_000
_HEAD_CHARACTERS = 1 << 20

_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    rb"\x0c\xa5[\x01\x02]\x00": "an nfcapd file: export it with `nfdump -r FILE -o csv`",
    rb"\xde\xad\xbe\xef": "a SiLK file: export it with `rwcut`",
    rb"\x83.{7}\xe5\x71\x2d\xcb": "an Argus file: export it with `ra -r FILE -n -u -L0 -c ,`",
    rb"\xcf\x10[\x01\x02][\x01\x03]": "a flow-tools file: export it with `flow-export -f2 < FILE`",
    rb"\x00\x0a.{14}\x00[\x02\x03]": "an IPFIX file: export its flows as CSV or JSON",
    rb"(?i)\s*<(\?xml|!doctype|html)": "XML or HTML: export the flows as CSV or JSON",
    rb"PAR1": "a Parquet file: export it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd: pipe it in with `zstdcat FILE |` and give - as the file",
    rb"\x04\x22\x4d\x18": "compressed with lz4: pipe it in with `lz4cat FILE |` and give - as the file",
    rb"snoop\0|GMBU": "a snoop or NetMon capture: convert it with `editcap -F pcapng`",
    rb".{257}ustar": "a tar archive: unpack it first",
}
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # in what was saved from a terminal
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class UnknownKind(ValueError):
    """The file shows no sign of holding traffic, as against traffic that cannot be read."""


class Source:
    """A file that can be read many times. A pipe, or `-` for standard input, is first copied to disk.

    `utf_only` says that the user has no way to name an encoding.
    """

    def __init__(
        self, path: str | os.PathLike[str], encoding: str | None = None, *, utf_only: bool = False
    ) -> None:
        self._path = os.fspath(path)
        self._encoding, self._utf_only = encoding, utf_only
        self._cut_short = False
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
        """The decompressed content. Every block but the last has at least an eighth of BLOCK_BYTES."""
        with ExitStack() as stack:
            block = bytearray()
            try:
                raw = stack.enter_context(open(self._path, "rb"))
                file, watch = _unpacked(raw, stack), _Barrenness(notes)
                # Unlike read, read1 hands over what came before a cut in a compressed stream.
                while piece := file.read1(BLOCK_BYTES):
                    block += piece
                    if len(block) >= BLOCK_BYTES:
                        yield from [bytes(block)] if file is raw else watch.parts(bytes(block), raw.tell())
                        block.clear()
            except EOFError:
                self._cut_short = True
                notes.warn("the compressed file is cut short, and was read up to the cut", of_each_file=True)
            except (zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError) as error:
                if isinstance(error, OSError) and error.errno is not None:
                    raise
                raise ValueError(f"the compressed data is damaged ({error})") from None
            if block:
                yield bytes(block)

    def head(self) -> bytes:
        return next(self.blocks(Notes()), b"")

    def head_lines(self, count: int) -> tuple[list[str], bool]:
        """The first lines, and whether they are all. Of a very long first line, only the start is given."""
        head = ""
        for text in self.texts(Notes()):
            head += text
            if head.count("\n") >= count or len(head) > _HEAD_CHARACTERS:
                return head.split("\n", count)[:-1] or [head], False
        lines = head.split("\n")
        return lines[:-1] if self._cut_short or not lines[-1] else lines, True

    def texts(self, notes: Notes) -> Iterator[str]:
        """The decoded content, in pieces that may end anywhere. Every line ends in a plain newline."""
        blocks = self.blocks(notes)
        head = next(blocks, b"")
        encoding = self._find_encoding(head)
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
        for count, block in enumerate(chain([head], blocks, [b""])):
            try:
                text = decoder.decode(block, final=not block and not self._cut_short)
            except UnicodeError as error:
                number = 1 + sum(earlier.count(b"\n") for earlier in islice(self.blocks(Notes()), count))
                if isinstance(error, UnicodeDecodeError):
                    number += error.object.count(b"\n", 0, error.start)
                raise ValueError(f"line {number} is not {encoding} text: {self._remedy(head)}") from None
            # Files joined with cat have a byte-order mark at each seam; DOS tools end with Ctrl-Z.
            text = text.replace("\ufeff", "").replace("\x1a", "")
            yield _COLOUR.sub("", text) if "\x1b" in text else text

    def _remedy(self, head: bytes) -> str:
        if head.startswith(tuple(mark for mark, _ in _MARKS)):
            return "its byte-order mark says that it is, so the file is damaged or mixes encodings"
        if self._utf_only:
            return "save the file as UTF-8"
        return "name another --encoding" if self._encoding else "name the encoding, as in --encoding cp1252"

    def lines(self, notes: Notes) -> Iterator[tuple[int, list[str]]]:
        """Runs of lines without their endings, each with the number of its first line."""
        number, rest = 1, ""
        for text in self.texts(notes):
            *lines, rest = (rest + text).split("\n")
            if len(rest) > LONGEST_LINE:
                raise ValueError(f"line {number + len(lines)} is longer than {LONGEST_LINE >> 20} MB")
            if lines:
                yield number, lines
                number += len(lines)
        if rest and not self._cut_short:
            yield number, [rest]

    def numbered_lines(self, notes: Notes) -> Iterator[tuple[int, str]]:
        for first, lines in self.lines(notes):
            yield from enumerate(lines, first)

    def printed_lines(self, notes: Notes) -> Iterator[tuple[int, str]]:
        """Those of a tool's output, where a no-break space can only have been a space."""
        return ((number, line.replace("\u00a0", " ")) for number, line in self.numbered_lines(notes))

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
        if even or odd or len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > 8:
            cause = "NUL bytes" if even or odd else "control characters"
            raise UnknownKind(f"this is neither text nor a pcap or pcapng capture: it has {cause}")
        return "utf-8"


def each_file(sources: Sequence[Source], notes: Notes) -> Iterator[Source]:
    """Has notes and errors name the file that they are about, if there are several."""
    for source in sources:
        if len(sources) > 1:
            notes.file = source.name
        yield source
    if len(sources) > 1:
        notes.file = ""


class _Barrenness:
    """Stops a small compressed file from keeping a reader busy with gigabytes of nothing."""

    def __init__(self, notes: Notes) -> None:
        self._notes, self._read_to = notes, 0
        self._restart(0)

    def parts(self, block: bytes, offset: int) -> Iterator[bytes]:
        """A block that came from the packed bytes up to `offset`, in smaller parts if those were few."""
        is_steep = len(block) > _BARREN[0][1] * (offset - self._read_to)
        self._read_to, step = offset, -(-len(block) // 8) if is_steep else len(block)
        for start in range(0, len(block), step):
            yield block[start : start + step]
            self._check(step, offset)

    def _restart(self, offset: int) -> None:
        self._progress, self._offset, self._size = self._notes.progress, offset, 0
        self._skipped = self._rows_skipped()

    def _rows_skipped(self) -> int:
        return sum(skipped.count for skipped in self._notes.skipped.values())

    def _check(self, size: int, offset: int) -> None:
        if self._notes.progress != self._progress:
            self._restart(offset)
            return
        self._size += size
        ratio = self._size / max(offset - self._offset, 1)
        # Short junk lines are the slowest to read, so they are not given the full 4 MB.
        junk = self._rows_skipped() - self._skipped > max(_BARREN_ROWS, self._size // 16)
        if any((junk or self._size >= least) and ratio > steepest for least, steepest in _BARREN):
            raise ValueError(
                f"the compressed data expands to {self._size >> 10:,} kB or more with no record in it:"
                " if records do follow, unpack it first"
            )


def _unpacked(file: Any, stack: ExitStack) -> Any:
    if file.peek(4).startswith(b"PK\x03\x04"):
        file = stack.enter_context(_only_member(stack.enter_context(zipfile.ZipFile(file))))
    for magic, unpack in _COMPRESSED.items():
        if re.match(magic, file.peek(8)):
            return stack.enter_context(unpack(file))
    return file


def _only_member(archive: zipfile.ZipFile) -> IO[bytes]:
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    if "[Content_Types].xml" in names or "mimetype" in names:
        raise ValueError("this is a spreadsheet or office document: save it as CSV")
    if len(names) != 1:
        raise ValueError(f"this zip archive holds {len(names)} files: unpack it, and name the folder")
    try:
        return archive.open(names[0])
    except RuntimeError as error:  # encrypted, or packed by a method that Python lacks
        raise ValueError(f"this zip archive cannot be unpacked ({error})") from None
