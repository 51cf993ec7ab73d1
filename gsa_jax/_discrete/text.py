"""Text files as people save them: in any common encoding, with any line ends and spacing."""

import codecs
import gzip
import io
import math
import os
import re
import unicodedata
import zlib
from pathlib import Path
from typing import NamedTuple

from gsa_jax._limits import MOST_FILE_BYTES, check_memory

FilePath = str | os.PathLike[str]

_MEMORY_PER_BYTE = 30  # Bytes that reading takes, for each byte of the text.
_GZIP_MARK = b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DOS_END_OF_FILE = "\x1a"
_PLAIN_CHARACTERS = str.maketrans(
    {
        "\N{ZERO WIDTH NO-BREAK SPACE}": "",
        "\N{ZERO WIDTH SPACE}": "",
        "\N{MINUS SIGN}": "-",
        _DOS_END_OF_FILE: "",
    }
)


class Line(NamedTuple):
    path: FilePath
    number: int
    text: str

    @property
    def words(self) -> list[str]:
        return self.text.split()

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.path}, line {self.number}: {cause}.")

    def reals(self, words: list[str]) -> list[float]:
        try:
            numbers = list(map(float, words))
            if all(map(math.isfinite, numbers)):
                return numbers
        except ValueError:
            pass
        if len(words) > 1:  # To name the one at fault.
            return [self.reals([word])[0] for word in words]
        advice = ". Write decimals with a point" if "," in words[0] else ""
        raise self.error(f"{words[0][:40]!r} is not a finite number{advice}")

    def whole(self, word: str, what: str, low: int, high: int) -> int:
        (number,) = self.reals([word])
        if number % 1 or not low <= number <= high:
            raise self.error(f"{what} must be a whole number from {low} to {high:,}, not {word[:40]}")
        return int(number)


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:  # Only comments hold anything but ASCII, so the code page does not matter.
        return raw.decode(encoding or "latin-1", errors="replace")


def _normalized(text: str) -> str:
    """With plain digits, signs and spaces in place of those that a word processor leaves."""
    if text.isascii():
        return text.replace(_DOS_END_OF_FILE, "")
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_CHARACTERS)


def _read_bytes(path: FilePath) -> bytes:
    with open(Path(path).expanduser(), "rb") as file:
        size = os.fstat(file.fileno()).st_size  # 0 for a pipe.
        raw = file.read(size or MOST_FILE_BYTES + 1) if size <= MOST_FILE_BYTES else b""
    if raw.startswith(_GZIP_MARK):
        try:
            with gzip.open(io.BytesIO(raw)) as unpacked:
                raw = unpacked.read(MOST_FILE_BYTES + 1)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}.") from None
    if max(size, len(raw)) > MOST_FILE_BYTES:
        raise ValueError(f"{path} is too large: the limit is {MOST_FILE_BYTES // 2**20} MB.")
    return raw


def read_lines(path: FilePath) -> list[Line]:
    """The lines that are not blank, stripped. The file may be compressed with gzip."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a path, got {path!r}.")
    raw = _read_bytes(path)
    check_memory(f"Reading {path}", _MEMORY_PER_BYTE * len(raw))
    text = _normalized(_decode(raw))
    if "\0" in text:
        raise ValueError(f"{path} is not a text file.")
    lines = [
        Line(path, number, line.strip())
        for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)
        if line.strip()
    ]
    if not lines:
        raise ValueError(f"{path} is empty.")
    return lines
