"""Plain text for a terminal."""

from collections.abc import Iterator, Sequence


def printable(text: str) -> str:
    """A user's text, in which no character can steer the terminal."""
    return text if text.isprintable() else repr(text)


def columns(rows: Sequence[Sequence[object]]) -> Iterator[str]:
    """Rows as indented lines, the first cell set to the left and the others to the right.

    >>> list(columns([("reason", "ticks"), ("ok", 7)]))
    ['  reason  ticks', '  ok          7']
    """
    texts = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    for first, *others in texts:
        cells = (cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True))
        yield "  ".join(["", first.ljust(widths[0]), *cells])
