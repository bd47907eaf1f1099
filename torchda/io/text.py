"""Bytes to lines of text."""

import codecs

from torchda.io.source import Source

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
        text = data.decode(encoding)
    except LookupError:
        source.fail(f"encoding={encoding!r} is unknown: use a name such as 'utf-8' or 'cp1250'")
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        source.fail(f"this is not {encoding} text: pass the right encoding=", line)
    source.notes["encoding"] = encoding
    for odd, plain in {"\r\r\n": "\n", "\r\n": "\n", "\r": "\n", **_PLAIN}.items():
        text = text.replace(odd, plain)
    if "\0" in text:
        source.fail(
            "binary data where text should be: give a CSV, netCDF or ASCII obs_seq file",
            text.count("\n", 0, text.index("\0")) + 1,
        )
    return text.split("\n")


def _encoding(data: bytes) -> str:
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:4000:2], data[1:4000:2]
    for name, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    for name in ("utf-8", "cp1252"):
        try:
            data.decode(name)
        except UnicodeDecodeError:
            continue
        return name
    return "latin-1"
