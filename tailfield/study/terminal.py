"""Text for a terminal."""


def printable(text: object) -> str:
    r"""Escape control codes, so that users' names cannot act on the terminal.

    >>> print(printable("red\x1b[31m"))
    red\x1b[31m
    """
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))
