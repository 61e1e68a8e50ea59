"""The certificates that claim a CloudHSM cluster. That happens once, so they are checked first."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from keygrove.errors import InputError
from keygrove.files import decode, read_bytes

#: Gives the cluster's certificate for its signing request.
Signer = Callable[[x509.CertificateSigningRequest], x509.Certificate]

_FILE_LIMIT = 1 << 16
_MOST_CHARACTERS = 5000  # InitializeCluster's and CreateCustomKeyStore's
_CLOCK_SKEW = timedelta(hours=1)
_DER_SEQUENCE = b"\x30"


def pem(certificate: x509.Certificate) -> str:
    return certificate.public_bytes(serialization.Encoding.PEM).decode()


def issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, TypeError, UnsupportedAlgorithm, ValueError):
        return False
    return True


def read_certificate(path: Path) -> x509.Certificate:
    data = _pem_or_der(path)
    if b"PRIVATE KEY" in data:
        raise InputError(f"{path} holds a private key.", advice="Give a file with the certificate alone.")
    try:
        if data.startswith(_DER_SEQUENCE):
            found = [x509.load_der_x509_certificate(data)]
        else:
            found = x509.load_pem_x509_certificates(data)
    except (ValueError, x509.InvalidVersion) as error:
        raise InputError(f"{path} is not an X.509 certificate in PEM or DER.") from error
    if len(found) > 1:
        raise InputError(
            f"{path} holds {len(found)} certificates.", advice="CloudHSM takes one, not a chain."
        )
    if len(pem(found[0])) > _MOST_CHARACTERS:
        raise InputError(f"{path} is longer than CloudHSM's limit of {_MOST_CHARACTERS:,} characters.")
    return found[0]


def read_anchor(path: Path, now: datetime) -> x509.Certificate:
    """A certificate that CloudHSM accepts as a trust anchor."""
    anchor = read_certificate(path)
    if not issued_by(anchor, anchor):
        raise InputError(
            f"{path} is not self-signed with SHA-2.",
            advice="The trust anchor must be a root CA, which signs the cluster's request directly.",
        )
    extensions = [extension.value for extension in anchor.extensions]
    if extensions and not any(isinstance(e, x509.BasicConstraints) and e.ca for e in extensions):
        raise InputError(f"{path} lacks the extension basicConstraints=CA:TRUE, which CloudHSM requires.")
    if any(isinstance(e, x509.KeyUsage) and not e.key_cert_sign for e in extensions):
        raise InputError(f"{path} has a keyUsage without keyCertSign, so it cannot sign a certificate.")
    _check_dates(anchor, str(path), now)
    return anchor


def signer_with_key(
    path: Path, passphrase: Callable[[], str], anchor: x509.Certificate, now: datetime
) -> Signer:
    key = _read_key(path, passphrase)
    if key.public_key() != anchor.public_key():
        raise InputError(f"{path} is not the private key of the trust anchor.")

    def sign(request: x509.CertificateSigningRequest) -> x509.Certificate:
        # No extensions, as with the `openssl x509 -req` of AWS's guide.
        return x509.CertificateBuilder(
            issuer_name=anchor.subject,
            subject_name=request.subject,
            public_key=request.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=max(now - _CLOCK_SKEW, anchor.not_valid_before_utc),
            not_valid_after=anchor.not_valid_after_utc,
        ).sign(key, hashes.SHA256())

    return sign


def signer_with_certificate(path: Path, anchor: x509.Certificate, now: datetime) -> Signer:
    """For a request that was signed offline."""
    certificate = read_certificate(path)
    if not issued_by(certificate, anchor):
        raise InputError(f"{path} was not signed directly by the trust anchor.")
    _check_dates(certificate, str(path), now)

    def hand_over(request: x509.CertificateSigningRequest) -> x509.Certificate:
        if certificate.public_key() != request.public_key():
            raise InputError(
                f"{path} was not issued for this cluster's signing request.",
                advice="Run this without --certificate to get the request again.",
            )
        return certificate

    return hand_over


def _check_dates(certificate: x509.Certificate, name: str, now: datetime) -> None:
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start - _CLOCK_SKEW <= now < end:
        raise InputError(f"{name} is valid only from {start:%Y-%m-%d} to {end:%Y-%m-%d}.")


def _pem_or_der(path: Path) -> bytes:
    """DER as it is, or just the PEM blocks, without what editors and mail programs put around them."""
    data = read_bytes(path, limit=_FILE_LIMIT)
    with suppress(InputError):
        text = decode(data, str(path), fallback="latin-1").text
        if blocks := re.findall(r"-----BEGIN .*?-----END [A-Z0-9 ]+-----", text, re.DOTALL):
            return "".join(f"{line.strip()}\n" for block in blocks for line in block.splitlines()).encode()
    return data


def _read_key(path: Path, passphrase: Callable[[], str]) -> rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey:
    data = _pem_or_der(path)
    der = data.startswith(_DER_SEQUENCE)
    load = partial(serialization.load_der_private_key if der else serialization.load_pem_private_key, data)
    try:
        key = load(None)
    except TypeError:
        try:
            key = load(passphrase().encode())
        except (TypeError, ValueError):
            raise InputError(f"The passphrase does not open {path}.") from None
    except (UnsupportedAlgorithm, ValueError):
        raise InputError(f"{path} is not a private key in PEM or DER.") from None
    if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
        raise InputError(f"{path} is neither an RSA nor an elliptic curve key.")
    return key
