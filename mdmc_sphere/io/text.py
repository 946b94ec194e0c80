"""Text files in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from mdmc_sphere.errors import InputError, warn
from mdmc_sphere.io.atomic import atomic_path
from mdmc_sphere.io.opening import PathLike, file_kind, open_binary
from mdmc_sphere.limits import LIMITS, check_limit

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_STRAY_OUTSIDE_COMMENT = re.compile(
    r'^(?:"[^"\n\udc80-\udcff]*"|[^#"\n\udc80-\udcff])*(?:"[^"\n]*)?[\udc80-\udcff].*',
    re.MULTILINE,
)


def read_text(path: PathLike, *, limit: str = "text_bytes", has_names: bool = True) -> str:
    """The text of a file, with "\\n" line ends and no byte-order mark.

    UTF-8, UTF-16 and UTF-32 are recognised; a byte that is not UTF-8 is taken as Windows-1252,
    with a warning if the file `has_names` that it could change.
    """
    path = Path(path)
    kind = file_kind(path)
    if kind not in ("text", "empty"):
        kind = f"a {kind} file" if kind in ("FITS", "npy") else kind
        raise InputError(f"{path} is {kind}. Give a plain text file.")
    with open_binary(path) as file:
        raw = file.read(LIMITS[limit] + 1)
    check_limit(limit, max(len(raw), path.stat().st_size), source=path)
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not valid {encoding} text. Save it as UTF-8.") from error
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if "\x00" in text:
        raise InputError(f"{path} holds binary data. Give a plain text file.")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii():  # the search below takes far longer than parsing a table of numbers
        return text
    if has_names and (stray := _STRAY_OUTSIDE_COMMENT.search(text)):
        line = text.count("\n", 0, stray.start()) + 1
        warn(
            "text_encoding",
            f"{path}: line {line} is not UTF-8, and is read as Windows-1252: "
            f"{stray[0].translate(_WINDOWS)[-60:]!r}. If that is wrong, save the file as UTF-8.",
        )
    return text.translate(_WINDOWS)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each Latin letter.
    start = raw[:400]
    for half, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if half.count(0) > 0.7 * len(half) and half.count(0) > 0.9 * start.count(0):
            return encoding
    return "utf-8"
