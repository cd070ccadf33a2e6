"""Reads as much of a certificate as nodes do, and no more.

A member issues its own certificates, and its signatures stay in closing proofs for ever. If a flaw
that nodes pass over were fatal here, as it is to `cryptography`, one member could void all proofs.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Self

BOOLEAN, INTEGER, BIT_STRING, OCTET_STRING, OID, UTC_TIME, SEQUENCE = 1, 2, 3, 4, 6, 0x17, 0x30
VERSION, EXTENSIONS = 0xA0, 0xA3

Element = tuple[int, bytes]
"""A tag and its contents."""


def elements(der: bytes) -> Iterator[Element]:
    """Raises `ValueError` only when it comes to one that is malformed."""
    at = 0
    while at < len(der):
        tag, length = der[at : at + 2]
        start = at + 2 + (length - 0x80 if length > 0x80 else 0)
        at = start + (int.from_bytes(der[at + 2 : start]) if length > 0x80 else length)
        if length == 0x80 or at > len(der):
            raise ValueError("an element is cut short")
        yield tag, der[start:at]


def only(der: bytes, *tags: int) -> list[bytes]:
    """The contents of all elements, which must have these tags."""
    found = list(elements(der))
    if [tag for tag, _ in found] != list(tags):
        raise ValueError("an element has another type")
    return [contents for _, contents in found]


def sequence(contents: bytes) -> bytes:
    """The one encoding that DER has for a sequence."""
    length = len(contents).to_bytes((len(contents).bit_length() + 7) // 8 or 1)
    start = [SEQUENCE] if len(contents) < 0x80 else [SEQUENCE, 0x80 + len(length)]
    return bytes(start) + length + contents


@dataclass(frozen=True)
class Certificate:
    """The fields are still encoded, and each is read when it is needed."""

    signed: bytes
    algorithm: bytes
    signature: bytes
    is_v3: bool
    issuer: bytes
    validity: bytes
    subject: bytes
    key: bytes
    extensions: tuple[tuple[bytes, bool, bytes], ...]
    """Each with its OID, and whether it is critical."""

    @classmethod
    def parse(cls, der: bytes) -> Self:
        signed, algorithm, signature = only(only(der, SEQUENCE)[0], SEQUENCE, SEQUENCE, BIT_STRING)
        fields = list(elements(signed))
        version = fields.pop(0)[1] if fields and fields[0][0] == VERSION else b""
        _, inner, issuer, validity, subject, key = (contents for _, contents in fields[:6])
        if inner != algorithm or signature[:1] != b"\0":
            raise ValueError("its signature is malformed")
        lists = (only(contents, SEQUENCE)[0] for tag, contents in fields[6:] if tag == EXTENSIONS)
        extensions = tuple(_extension(each) for listed in lists for _, each in elements(listed))
        is_v3, signed, key = version == b"\2\1\2", sequence(signed), sequence(key)
        return cls(
            signed, algorithm, signature[1:], is_v3, issuer, validity, subject, key, extensions
        )

    def extension(self, oid: bytes) -> Iterator[Element]:
        """What stands in the sequence that is this extension's value, if there is one."""
        values = (value for known, _, value in self.extensions if known == oid)
        return (each for value in values for each in elements(only(value, SEQUENCE)[0]))

    def life(self) -> tuple[float, float]:
        """In Unix seconds."""
        start, end = (_time(*each) for each in elements(self.validity))
        return start, end


def _extension(der: bytes) -> tuple[bytes, bool, bytes]:
    (_, oid), *flags, (_, value) = elements(der)
    return oid, (BOOLEAN, b"\xff") in flags, value


def _time(tag: int, text: bytes) -> float:
    century = (b"19" if text >= b"50" else b"20") if tag == UTC_TIME else b""
    time = datetime.strptime((century + text).decode(), "%Y%m%d%H%M%SZ")
    return time.replace(tzinfo=UTC).timestamp()
