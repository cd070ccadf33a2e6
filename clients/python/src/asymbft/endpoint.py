"""Where a node is, and how to check it."""

import re
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Self

from ._text import decode
from .errors import SetupError


@dataclass(frozen=True)
class Tls:
    """The nodes' authorities, and the client's own certificate and key, all in PEM."""

    authority: bytes = field(repr=False)
    certificate: bytes | None = field(default=None, repr=False)
    key: bytes | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if (self.certificate is None) != (self.key is None):
            raise SetupError("a client's certificate and key go together; give both")
        kinds = {"authority": "CERTIFICATE", "certificate": "CERTIFICATE", "key": "PRIVATE KEY"}
        for name, kind in kinds.items():
            pem = getattr(self, name)
            if pem is not None and not (isinstance(pem, bytes) and f"{kind}-----".encode() in pem):
                raise SetupError(f"the {name} is not a {kind.lower()} in PEM; Tls.load reads files")

    @classmethod
    def load(
        cls,
        authority: str | PathLike[str],
        certificate: str | PathLike[str] | None = None,
        key: str | PathLike[str] | None = None,
    ) -> Self:
        """Reads the files at these paths."""

        def read(path: str | PathLike[str]) -> bytes:
            return decode(Path(path).read_bytes()).encode()

        own = (None if path is None else read(path) for path in (certificate, key))
        return cls(read(authority), *own)


@dataclass(frozen=True)
class Endpoint:
    """A node's client port, as `host:port` or a URL.

    `server_name` is the name in its certificate, if that is not the host.
    """

    address: str
    tls: Tls | None = None
    server_name: str | None = None

    @property
    def target(self) -> str:
        """`host:port`."""
        pattern = r"(?:(https?)://)?((?:[-\w.]+|\[[0-9a-fA-F:.]+\]):[0-9]{1,5})/?"
        if not (parts := re.fullmatch(pattern, self.address.strip())):
            raise SetupError(f'the endpoint {self.address!r} is not like "127.0.0.1:7400"')
        if parts[1] == ("http" if self.tls else "https") or (self.server_name and not self.tls):
            raise SetupError(f"{self.address}: give `tls` for TLS, and http:// only without it")
        return parts[2]
