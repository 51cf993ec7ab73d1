"""Text files as people save them: in any common encoding, with any line ends and spacing."""

import codecs
import math
import os
import re
import unicodedata
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from gsa_jax._limits import MOST_FILE_BYTES, check_memory

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"), None) | {0x2212: "-"}


class Line(NamedTuple):
    path: Any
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
        raise self.error(
            f"{words[0][:40]!r} is not a finite number" + ". Write decimals with a point" * ("," in words[0])
        )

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


def read_lines(path: Any) -> list[Line]:
    """Those that are not blank, stripped. The file may be compressed with gzip."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a path, got {path!r}.")
    with open(Path(path).expanduser(), "rb") as file:
        size = os.fstat(file.fileno()).st_size
        raw = file.read(size or MOST_FILE_BYTES + 1) if size <= MOST_FILE_BYTES else b""
    if raw.startswith(b"\x1f\x8b"):
        try:
            raw = zlib.decompressobj(zlib.MAX_WBITS + 16).decompress(raw, MOST_FILE_BYTES + 1)
        except zlib.error as error:
            raise ValueError(f"{path} is a damaged gzip file: {error}.") from None
    if max(size, len(raw)) > MOST_FILE_BYTES:
        raise ValueError(f"{path} is too large: the limit is {MOST_FILE_BYTES // 2**20} MB.")
    check_memory(f"Reading {path}", 30 * len(raw))
    text = _decode(raw)
    text = (
        unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
        if not text.isascii()
        else text.replace("\x1a", "")
    )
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
