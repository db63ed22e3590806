"""What lies beside the ticks in a folder, an archive or a workbook, and is passed over."""

import re
from typing import NamedTuple

_NOTE = re.compile(r"(?i)^(?:readme|licen[cs]e)|\.(?:md|pdf|html?|toml|state|crc|checksum|py)$")
_STARTS_AS_NUMBER = re.compile(r"\W*(?:[A-Z]{3} ?)?\d")  # also after a sign or a currency
_PLAIN_WORD = re.compile(r"\b[a-z]{2,}\b")
_WORDS_IN_A_SENTENCE = 3
_LEAST_SHARE_OF_ROWS = 0.25  # the rest may be titles and a header


class Unread(NamedTuple):
    """Something that was passed over. The user is told of each."""

    name: str
    reason: str

    def __str__(self) -> str:
        name = self.name if self.name.isprintable() else ascii(self.name)
        return f"Not reading {name}: {self.reason}"


def is_hidden(name: str) -> bool:
    """Whether a file or a folder has a name that tools keep for themselves."""
    return name.startswith((".", "_", "~$"))


def is_named_as_note(name: str) -> bool:
    """Whether a file's name says that it holds notes, settings, checksums or a page."""
    return bool(_NOTE.search(name))


def is_prose(text: str) -> bool:
    """Whether text is a note. Vendors end the names of both notes and ticks in `.txt`.

    >>> is_prose("Gap of 65s found between 20140101170012 and 20140101170117.")
    True
    >>> is_prose("time price\\n1709629200 101.5"), is_prose("2024-03-05,$101.50")
    (False, False)
    """
    lines = [line for line in text.splitlines() if line.strip()]
    if "\0" in text or text.lstrip().startswith(("{", "[")):
        return False
    return sum(map(_is_row, lines)) <= _LEAST_SHARE_OF_ROWS * len(lines)


def _is_row(line: str) -> bool:
    """A tick has at least two numbers: a time and a price."""
    is_sentence = len(_PLAIN_WORD.findall(line)) >= _WORDS_IN_A_SENTENCE
    cells = re.split(r"[,;|\t]" if is_sentence else r"[,;|\s]", line)
    return sum(bool(_STARTS_AS_NUMBER.match(cell)) for cell in cells) >= 2
