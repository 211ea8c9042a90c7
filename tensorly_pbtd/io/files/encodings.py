"""From a text file's bytes to its letters."""

from __future__ import annotations

import codecs
import re

from ...runtime.notices import warn

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19]")
#: The letters or bytes that are looked at, to tell what a file is.
_SAMPLED = 2000
#: Text has hardly any control characters, and arbitrary bytes are one twelfth those.
_MOST_CONTROL = 1 / 20
#: The bytes that are not UTF-8, as Western Windows means them.
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_GUESSED_WORD = re.compile(r"(?<![\w\udc80-\udcff])\w*[\udc80-\udcff][\w\udc80-\udcff]*")
#: The accented letters of each Western language. A word keeps to one of them.
_ALPHABETS = (
    "àâæçéèêëîïôœùûüÿ",
    "äöüßé",
    "áéíñóúü",
    "áàâãçéêíóôõú",
    "àèéìòù",
    "åäöæøé",
    "áðéíóúýþæö",
)
#: What no Western word has, and what other code pages turn into.
_FOREIGN = re.compile(
    r"[\x80-\U0010ffff]{3}"  # a script with no Latin letters
    r"|[\ufffd\x83\u201a\u0192\u201e\u2020\u2021\u02c6\u02dc\u2039\u203a\u0160\u0161\u017d\u017e\u0178]"
    r"|[\xa1\xa2\xa4-\xa6\xa8\xac\xaf\xb4\xb8\xb9\xbe\xbf](?![A-Z\xc0-\xde][a-z])"
    r"|[a-z][\u20ac\u2026\u2030\u2018\u201c\u201d\u2022\u2013\u2014\u2122\xa3\xa7\xab\xb3][a-z]"
    r"|[a-z]{3}\u2019[a-z]{3}|[a-z][\xc0-\xd6\xd8-\xde\u0152]|\xa3[^\W\d]|[a-z]{2}\xb3"
    r"|\xf1(?![aeiou\xe1-\xfa])|\xf5(?!e)|[\xec\xf2\xf9]\w|[aeo][\xe8\xec\xf2]|[\xe8\xf8][aeio]"
    r"|\u0153(?![iu])|\xe6\b"
)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data.rstrip(b"\0")[:_SAMPLED]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        has_zeros = zeros.count(0) > 0.7 * len(zeros)  # digits and separators have a byte of zero
        if has_zeros and not _has_control(head.decode(encoding, "replace")):
            return encoding
    return None


def _has_control(text: str) -> bool:
    return len(_CONTROL.findall(text)) > _MOST_CONTROL * len(text)


def _refuse_binary(data: bytes, path: str, encoding: str) -> None:
    """Refuse a file that is not text at its start, or in its middle, after a header that is."""
    unpadded = data.rstrip(b"\0")
    middle = len(unpadded) // 8 * 4  # at a whole letter, however wide those are
    parts = data[:_SAMPLED], unpadded[middle : middle + _SAMPLED]
    if any(_has_control(part.decode(encoding, "replace")) for part in parts):
        raise ValueError(
            f"{path} is a binary file. It is not text, a workbook, or a file of arrays that can be "
            "read. Export it as CSV or text, from the program that wrote it."
        )


def _is_western(word: str) -> bool:
    accented = {c for c in word.lower() if c.isalpha() and not c.isascii()} - set("µºª")
    return not _FOREIGN.search(word) and any(accented <= set(letters) for letters in _ALPHABETS)


def _warn_if_garbled(text: str, path: str) -> None:
    for word in dict.fromkeys(_GUESSED_WORD.findall(text)):
        if not _is_western(guess := word.translate(_WESTERN)):
            row = len(re.findall(r"\r\n?|\n", text[: text.index(word)])) + 1
            warn(
                f"{path}, row {row} is neither UTF-8 nor Western text, so labels such as "
                f"{guess[:40]!r} may be garbled. Pass its encoding, such as encoding='cp1250', "
                "'cp1251' or 'mac_roman'."
            )
            return


def decode(data: bytes, path: str, encoding: str | None) -> str:
    """Return the text, by its byte-order mark, or ``encoding``, or else as UTF-8 or Western."""
    marked = _marked_encoding(data)
    if marked is None:
        _refuse_binary(data, path, encoding or "latin-1")
    if encoding := marked or encoding:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            raise ValueError(
                f"{path} is not {encoding} text at byte {error.start}. It may be cut short, or "
                "need another encoding."
            ) from None
    text = data.decode("utf-8", "surrogateescape")
    if text.isascii() or not re.search("[\udc80-\udcff]", text):
        return text
    _warn_if_garbled(text, path)
    return text.translate(_WESTERN)
