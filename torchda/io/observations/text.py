"""Bytes to lines of text."""

import codecs
import re

from torchda.io.observations.source import Source

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Stray byte-order marks, zero-width spaces, the DOS end of file, and the typeset forms of space and minus.
_PLAIN = {"\ufeff": "", "\u200b": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-"}


def decode(data: bytes, source: Source) -> list[str]:
    """The lines of a file, without their ends. The last is empty if the file ends with a line break."""
    encoding = source.options.encoding or _encoding(data)
    try:
        text = data.decode(encoding) if encoding else _legacy(data, source)
    except LookupError:
        source.fail(f"encoding={encoding!r} is unknown: use a name such as 'utf-8' or 'cp1250'")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(str(encoding), "replace").count("\n") + 1
        source.fail(f"this is not {encoding} text: pass the right encoding=", line)
    source.notes.setdefault("encoding", str(encoding))
    for odd, plain in {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", **_PLAIN}.items():
        text = text.replace(odd, plain)
    if "\x1b" in text:
        text = re.sub(r"\x1b\[[\d;]*m", "", text)  # A terminal's colours.
    if "\0" in text:
        source.fail(
            "binary data where text should be: give a CSV, netCDF or ASCII obs_seq file",
            text.count("\n", 0, text.index("\0")) + 1,
        )
    return text.split("\n")


def _encoding(data: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:4000:2], data[1:4000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _legacy(data: bytes, source: Source) -> str:
    """Text in the Western code page, or in UTF-8 with a few bytes from it."""
    source.guessed_encoding = True
    western = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
    text = data.decode("utf-8", "surrogateescape")
    strays = sum(1 for _ in re.finditer("[\udc80-\udcff]", text))
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * strays:
        source.notes["encoding"] = "utf-8 mixed with cp1252 (assumed)"
        return text.translate({0xDC00 + byte: western[byte] for byte in range(128, 256)})
    source.notes["encoding"] = "cp1252 (assumed)"
    return data.decode("latin-1").translate(dict(enumerate(western)))


def is_garbled(name: str) -> bool:
    """Whether a name looks like another script that was decoded as Western."""
    return bool(re.search(r"[^\0-\x7f]{4}|^[^\0-\x7f]{3}|[\x80-\x9fƒ†‡‰‹›¤¦¨¬¯¶¸]", name))
