"""Certificate chains, and the signatures of their keys, by the rules that nodes apply.

The path validator of `cryptography` follows the web's rules, which forbid Ed25519.
"""

import re
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Network, IPv6Network
from itertools import count
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.x509 import Certificate, GeneralName
from cryptography.x509.oid import ExtendedKeyUsageOID

MAX_CHAIN_BYTES = 96 << 10
MAX_INTERMEDIATES = 6
MAX_CHAIN = 8
MAX_LINKS_TRIED = 100
HOST = r"(?a:\w[-\w]{0,62}(?<!-)(?:\.\w[-\w]{0,62}(?<!-))*)"
CURVES = {"secp256r1": hashes.SHA256(), "secp384r1": hashes.SHA384()}
BOTH_USES = {ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH}
MAY_BE_CRITICAL = (
    x509.BasicConstraints,
    x509.CRLDistributionPoints,
    x509.ExtendedKeyUsage,
    x509.KeyUsage,
    x509.NameConstraints,
    x509.SubjectAlternativeName,
)
MALFORMED = (
    KeyError,
    TypeError,
    ValueError,
    UnsupportedAlgorithm,
    x509.DuplicateExtension,
    x509.InvalidVersion,
    x509.UnsupportedGeneralNameType,
)

E = TypeVar("E", bound=x509.ExtensionType)


class Flaw(Exception):
    """Why one signature does not count."""


def read(pem: str, limit: int = MAX_CHAIN_BYTES) -> list[Certificate]:
    """Empty if there is none, or one is malformed."""
    try:
        if len(pem.encode()) > limit:
            return []
        tidy = "".join(line.strip() + "\n" for line in pem.split("\n"))
        found = x509.load_pem_x509_certificates(tidy.encode())
        for certificate in found:
            # These are parsed at their first use.
            _ = certificate.extensions, certificate.public_key(), certificate.not_valid_after_utc
            _ = certificate.subject, certificate.issuer, certificate.not_valid_before_utc
    except MALFORMED:
        return []
    return found


def _extension(certificate: Certificate, kind: type[E]) -> E | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None


def _alternative_names(certificate: Certificate) -> list[GeneralName]:
    return list(_extension(certificate, x509.SubjectAlternativeName) or [])


def host_names(leaf: Certificate) -> set[str]:
    names = [name.value for name in _alternative_names(leaf) if isinstance(name, x509.DNSName)]
    return {name.lower() for name in names if name.isascii()}


def paths(
    chain: Sequence[Certificate], authority: Sequence[Certificate]
) -> Iterator[list[Certificate]]:
    """Each way from the first of `chain` to `authority` on which the next has signed each."""
    tried = count()

    def extend(path: list[Certificate]) -> Iterator[list[Certificate]]:
        unused = [each for each in chain if each not in path and len(path) <= MAX_INTERMEDIATES]
        for index, issuer in enumerate([*authority, *unused]):
            if issuer.subject != path[-1].issuer:
                continue
            if next(tried) >= MAX_LINKS_TRIED:
                raise Flaw("its certificates can be chained in too many ways")
            if _has_issued(issuer, path[-1]):
                longer = [*path, issuer]
                yield from [longer] if index < len(authority) else extend(longer)

    return extend([chain[0]])


def _has_issued(issuer: Certificate, certificate: Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
        key, digest = issuer.public_key(), certificate.signature_hash_algorithm
        parameters = certificate.signature_algorithm_parameters
    except (InvalidSignature, *MALFORMED):
        return False
    if digest is None:
        return isinstance(key, ed25519.Ed25519PublicKey)
    if isinstance(key, ec.EllipticCurvePublicKey):
        return key.curve.name in CURVES and digest.name in ("sha256", "sha384")
    if not _is_usable_rsa(key) or digest.name not in ("sha256", "sha384", "sha512"):
        return False
    signed = certificate.signature, certificate.tbs_certificate_bytes
    return not isinstance(parameters, padding.PSS) or _has_pss_signed(key, *signed, digest)


def _is_usable_rsa(key: object) -> bool:
    return isinstance(key, rsa.RSAPublicKey) and 2048 <= key.key_size <= 8192


def _has_pss_signed(key: object, signature: bytes, text: bytes, by: hashes.HashAlgorithm) -> bool:
    if not isinstance(key, rsa.RSAPublicKey):
        return False
    try:
        key.verify(signature, text, padding.PSS(padding.MGF1(by), by.digest_size), by)
    except InvalidSignature:
        return False
    return True


def has_signed(leaf: Certificate, text: bytes, signature: bytes) -> bool:
    """Each kind of key fits exactly one algorithm."""
    key = leaf.public_key()
    try:
        if isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name in CURVES:
            key.verify(signature, text, ec.ECDSA(CURVES[key.curve.name]))
        elif isinstance(key, ed25519.Ed25519PublicKey):
            key.verify(signature, text)
        else:
            return _is_usable_rsa(key) and _has_pss_signed(key, signature, text, hashes.SHA256())
    except InvalidSignature:
        return False
    return True


def check_chain(chain: Sequence[Certificate], authority: Sequence[Certificate], time: int) -> None:
    """Raises unless `authority` vouched for the first of `chain` as a node's at `time`."""
    first = None
    for path in paths(chain, authority):
        flaws = [_flaw(each, height, time) for height, each in enumerate(path[:-1])]
        if not _keeps_name_constraints(path):
            flaws.append("its certificate has a name that its issuer may not give")
        if not any(flaws):
            return
        first = first or next(filter(None, flaws))
    raise Flaw(
        first or "its certificate is not from the authority that the cluster file lists for it"
    )


def _flaw(certificate: Certificate, height: int, time: int) -> str | None:
    """What is wrong with the certificate that stands `height` above the leaf."""
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not 0 <= start.timestamp() <= time <= end.timestamp():
        return "its time is outside its certificate's life"
    uses = _extension(certificate, x509.ExtendedKeyUsage)
    if uses is not None and not BOTH_USES.issubset(uses):
        return "its certificate is not for both server and client use, as a node's is"
    basic = _extension(certificate, x509.BasicConstraints) or x509.BasicConstraints(False, None)
    if basic.ca != (height > 0):
        return "its certificate is an authority's, or was issued by one that is none"
    if basic.path_length is not None and height - 1 > basic.path_length:
        return "its chain is longer than an issuer allows"
    critical = [each.value for each in certificate.extensions if each.critical]
    if not all(isinstance(each, MAY_BE_CRITICAL) for each in critical):
        return "its certificate has a critical extension that nodes do not know"
    return None if certificate.version is x509.Version.v3 else "its certificate is not X.509 v3"


def _keeps_name_constraints(path: Sequence[Certificate]) -> bool:
    below: list[GeneralName] = []
    for certificate in path:
        limits = _extension(certificate, x509.NameConstraints)
        if limits and not all(_is_allowed(name, limits) for name in below):
            return False
        below += [*_alternative_names(certificate), x509.DirectoryName(certificate.subject)]
    return True


def _is_allowed(name: GeneralName, limits: x509.NameConstraints) -> bool:
    permitted, excluded = (
        [base.value for base in bases or [] if type(base) is type(name)]
        for bases in (limits.permitted_subtrees, limits.excluded_subtrees)
    )
    if not (permitted or excluded):
        return True
    if isinstance(name, x509.DNSName):
        # A wildcard might stand for an excluded name.
        host = name.value if excluded else name.value.removeprefix("*.")
        if not re.fullmatch(HOST, host) or not all(map(_is_suffix, permitted + excluded)):
            return False
        inside = [[_is_under(name.value, base) for base in each] for each in (permitted, excluded)]
    elif isinstance(name, x509.IPAddress) and not isinstance(name.value, IPv4Network | IPv6Network):
        inside = [[name.value in base for base in each] for each in (permitted, excluded)]
    else:
        # Nodes compare no other kind of name, and so refuse what is constrained by one.
        return False
    return (any(inside[0]) or not permitted) and not any(inside[1])


def _is_suffix(base: str) -> bool:
    return bool(re.fullmatch(rf"(\.?{HOST})?", base))


def _is_under(host: str, base: str) -> bool:
    host, base = host.lower(), base.lower()
    return not base or host == base or host.endswith("." + base.removeprefix("."))
