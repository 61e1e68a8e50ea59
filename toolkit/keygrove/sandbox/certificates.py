"""The certificates of the CloudHSM ceremony, as PEM text."""

from __future__ import annotations

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import NameOID

_PEM = serialization.Encoding.PEM


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, text)])


def _builder(subject: x509.Name, issuer: x509.Name) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    return (
        x509.CertificateBuilder(
            issuer_name=issuer,
            subject_name=subject,
            serial_number=x509.random_serial_number(),
        )
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=3652))
    )


def new_signing_request(cluster_id: str) -> str:
    request = x509.CertificateSigningRequestBuilder().subject_name(_name(f"HSM:{cluster_id}, sandbox"))
    return request.sign(rsa.generate_private_key(65537, 2048), hashes.SHA256()).public_bytes(_PEM).decode()


def new_authority() -> tuple[str, str]:
    """A self-signed certificate and its private key."""
    key, name = rsa.generate_private_key(65537, 2048), _name("keygrove sandbox CA, not for real use")
    builder = _builder(name, name).public_key(key.public_key())
    certificate = builder.add_extension(x509.BasicConstraints(True, None), True).sign(key, hashes.SHA256())
    private = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(_PEM).decode(), private.decode()


def sign(signing_request: str, authority: str, private_key: str) -> str:
    request = x509.load_pem_x509_csr(signing_request.encode())
    issuer = x509.load_pem_x509_certificate(authority.encode())
    key = serialization.load_pem_private_key(private_key.encode(), None, unsafe_skip_rsa_key_validation=True)
    assert isinstance(key, rsa.RSAPrivateKey)
    builder = _builder(request.subject, issuer.subject).public_key(request.public_key())
    return builder.sign(key, hashes.SHA256()).public_bytes(_PEM).decode()


def fault_in(signed: str, signing_request: str, trust_anchor: str) -> str | None:
    """Why a cluster could not be initialised with these, or None."""
    try:
        certificate, anchor = (x509.load_pem_x509_certificate(pem.encode()) for pem in (signed, trust_anchor))
    except ValueError:
        return "The signed certificate and the trust anchor must be PEM certificates."
    if certificate.public_key() != x509.load_pem_x509_csr(signing_request.encode()).public_key():
        return "The certificate was not issued for this cluster's signing request."
    try:
        anchor.verify_directly_issued_by(anchor)
        certificate.verify_directly_issued_by(anchor)
    except (ValueError, TypeError, InvalidSignature):
        return "The trust anchor must be self-signed, and must be the issuer of the certificate."
    return None
