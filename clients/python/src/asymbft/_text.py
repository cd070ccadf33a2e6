"""Undoes what editors, shells and mailers do to a file."""

import re
from collections.abc import Iterator

# Unicode's white space. Python's own has four control characters more.
SPACE = "\t\n\v\f\r \x85\xa0\u1680\u2028\u2029\u202f\u205f\u3000"
SPACE += "".join(map(chr, range(0x2000, 0x200B)))


def decode(data: bytes) -> str:
    """Reads UTF-8, Latin-1, or UTF-16 with or without its byte-order mark."""
    if re.match(b"\xff\xfe|[^\0]\0", data):
        text = data.decode("utf-16-le", "replace")
    elif re.match(b"\xfe\xff|\0[^\0]", data):
        text = data.decode("utf-16-be", "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("latin-1")
    return text.lstrip("\ufeff").rstrip("\x1a")


def unwrapped(text: str) -> Iterator[str]:
    """The text on one line: as if it had been quoted or wrapped at spaces, or else anywhere."""
    lines = re.split("[\r\n]", text)
    at_spaces = " ".join(filter(None, (line.lstrip("> ").strip() for line in lines)))
    for line in (at_spaces, "".join(lines)):
        yield line.translate({0xA0: " ", 0x201C: '"', 0x201D: '"'})


def folded(word: str) -> str:
    """Trimmed, and with `A` to `Z` in lower case. Other letters stay as they are."""
    return re.sub("[A-Z]+", lambda capitals: capitals[0].lower(), word.strip(SPACE))
