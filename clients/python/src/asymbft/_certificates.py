"""Certificate chains, and the signatures of their keys, by the rules that nodes apply.

The path validator of `cryptography` follows the web's rules, which forbid Ed25519.
"""

import base64
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import count

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa
from cryptography.hazmat.primitives.serialization import load_der_public_key

from ._x509 import BOOLEAN, INTEGER, OID, Certificate, Element, elements

MAX_CHAIN_BYTES = 96 << 10
MAX_INTERMEDIATES = 6
MAX_CHAIN = 8
MAX_LINKS_TRIED = 100
HOST = r"(?a:\w[-\w]{0,62}(?<!-)(?:\.\w[-\w]{0,62}(?<!-))*)"
CURVES = {"secp256r1": hashes.SHA256(), "secp384r1": hashes.SHA384()}
PEM = "(?ms)^-----BEGIN CERTIFICATE-----$(.*?)^-----END CERTIFICATE-----$"
BOTH_USES = {(OID, bytes.fromhex(f"2b060105050703{use}")) for use in ["01", "02"]}
KEY_USAGE, NAMES, BASIC, CONSTRAINTS, CRL_POINTS, USES = (
    bytes([0x55, 0x1D, number]) for number in [15, 17, 19, 30, 31, 37]
)
TIMESTAMPS = bytes.fromhex("2b06010401d679020402")
MAY_BE_CRITICAL = {KEY_USAGE, NAMES, BASIC, CONSTRAINTS, CRL_POINTS, USES, TIMESTAMPS}
DNS, DIRECTORY, IP, PERMITTED, EXCLUDED = 0x82, 0xA4, 0x87, 0xA0, 0xA1
SHA2 = [hashes.SHA256(), hashes.SHA384(), hashes.SHA512()]
ED25519 = "06032b6570"
ECDSA = {f"06082a8648ce3d04030{2 + n}": SHA2[n] for n in range(2)}
RSA = "06092a864886f70d0101"
PKCS1 = {f"{RSA}{11 + n:02x}{rest}": SHA2[n] for n in range(3) for rest in ["", "0500"]}
PSS = {
    f"{RSA}0a3034a00f{digest}a11c301a{RSA}08{digest}a2030201{by.digest_size:02x}": by
    for n, by in enumerate(SHA2)
    for digest in [f"300d060960864801650304020{1 + n}0500"]
}


class Flaw(Exception):
    """Why one signature does not count."""


def read(pem: str, limit: int = MAX_CHAIN_BYTES) -> list[Certificate]:
    """Empty if there is none, or one is malformed."""
    try:
        if len(pem.encode()) > limit:
            return []
        tidy = "".join(line.strip() + "\n" for line in pem.split("\n"))
        blocks = (re.sub(r"\s", "", block) for block in re.findall(PEM, tidy))
        return [Certificate.parse(base64.b64decode(block, validate=True)) for block in blocks]
    except ValueError:
        return []


def _key(certificate: Certificate) -> object:
    with suppress(ValueError, UnsupportedAlgorithm):
        return load_der_public_key(certificate.key)
    return None


def host_names(leaf: Certificate) -> set[str]:
    """Those that come before any name that is malformed."""
    names = set()
    with suppress(ValueError):
        for kind, name in leaf.extension(NAMES):
            if kind == DNS and name.isascii():
                names.add(name.decode().lower())
    return names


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
    key, algorithm = _key(issuer), certificate.algorithm.hex()
    signed = certificate.signature, certificate.signed
    try:
        if isinstance(key, ed25519.Ed25519PublicKey) and algorithm == ED25519:
            key.verify(*signed)
        elif isinstance(key, ec.EllipticCurvePublicKey) and algorithm in ECDSA:
            key.verify(*signed, ec.ECDSA(ECDSA[algorithm]))
            return key.curve.name in CURVES
        elif isinstance(key, rsa.RSAPublicKey) and algorithm in PKCS1:
            key.verify(*signed, padding.PKCS1v15(), PKCS1[algorithm])
            return _is_usable_rsa(key)
        else:
            is_pss = _is_usable_rsa(key) and algorithm in PSS
            return is_pss and _has_pss_signed(key, *signed, PSS[algorithm])
    except InvalidSignature:
        return False
    return True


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
    key = _key(leaf)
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
        try:
            flaws = [_flaw(each, height, time) for height, each in enumerate(path[:-1])]
            if not _keeps_name_constraints(path):
                flaws.append("its certificate has a name that its issuer may not give")
        except ValueError:
            flaws = ["its certificate is malformed"]
        if not any(flaws):
            return
        first = first or next(filter(None, flaws))
    raise Flaw(
        first or "its certificate is not from the authority that the cluster file lists for it"
    )


def _flaw(certificate: Certificate, height: int, time: int) -> str | None:
    """What is wrong with the certificate that stands `height` above the leaf."""
    start, end = certificate.life()
    if not 0 <= start <= time <= end:
        return "its time is outside its certificate's life"
    uses = set(certificate.extension(USES))
    if uses and not BOTH_USES.issubset(uses):
        return "its certificate is not for both server and client use, as a node's is"
    basic = dict(certificate.extension(BASIC))
    if (basic.get(BOOLEAN) == b"\xff") != (height > 0):
        return "its certificate is an authority's, or was issued by one that is none"
    if INTEGER in basic and height - 1 > int.from_bytes(basic[INTEGER]):
        return "its chain is longer than an issuer allows"
    if any(
        is_critical and oid not in MAY_BE_CRITICAL for oid, is_critical, _ in certificate.extensions
    ):
        return "its certificate has a critical extension that nodes do not know"
    return None if certificate.is_v3 else "its certificate is not X.509 v3"


def _keeps_name_constraints(path: Sequence[Certificate]) -> bool:
    for height, issuer in enumerate(path[1:], 1):
        if limits := dict(issuer.extension(CONSTRAINTS)):
            names = [name for each in path[:height] for name in each.extension(NAMES)]
            if not all(_is_allowed(name, limits) for name in [*names, (DIRECTORY, b"")]):
                return False
    return True


def _is_allowed(name: Element, limits: dict[int, bytes]) -> bool:
    kind, value = name
    trees = ([tree for _, tree in elements(limits.get(key, b""))] for key in (PERMITTED, EXCLUDED))
    permitted, excluded = (
        [base for tree in each for tag, base in elements(tree) if tag == kind] for each in trees
    )
    if not (permitted or excluded):
        return True
    if kind == DNS:
        # A wildcard might stand for an excluded name.
        host = value.decode() if excluded else value.decode().removeprefix("*.")
        bases = [[base.decode() for base in each] for each in (permitted, excluded)]
        if not re.fullmatch(HOST, host) or not all(map(_is_suffix, bases[0] + bases[1])):
            return False
        inside = [[_is_under(value.decode(), base) for base in each] for each in bases]
    elif kind == IP:
        inside = [[_is_within(value, base) for base in each] for each in (permitted, excluded)]
    else:
        # Nodes compare no other kind of name, and so refuse what is constrained by one.
        return False
    return (any(inside[0]) or not permitted) and not any(inside[1])


def _is_within(address: bytes, network: bytes) -> bool:
    base, mask = (
        int.from_bytes(part) for part in (network[: len(address)], network[len(address) :])
    )
    return len(network) == 2 * len(address) and (int.from_bytes(address) ^ base) & mask == 0


def _is_suffix(base: str) -> bool:
    return bool(re.fullmatch(rf"(\.?{HOST})?", base))


def _is_under(host: str, base: str) -> bool:
    host, base = host.lower(), base.lower()
    return not base or host == base or host.endswith("." + base.removeprefix("."))
