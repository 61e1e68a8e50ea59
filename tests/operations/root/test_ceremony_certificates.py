from datetime import UTC, datetime

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from keygrove.errors import InputError
from keygrove.operations.root.ceremony_certificates import (
    issued_by,
    read_anchor,
    signer_with_certificate,
    signer_with_key,
)
from support.rooted import IS_CA, PEM, certificate, key_bytes, private_key

DER = serialization.Encoding.DER
NOW = datetime.now(UTC)
SIGNS_NOTHING = x509.KeyUsage(True, *[False] * 8)


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (path := tmp_path / "file").write_bytes(data)
        return path

    return save


@pytest.mark.parametrize(
    "form",
    [
        lambda ca: ca.public_bytes(PEM),
        lambda ca: ca.public_bytes(DER),
        lambda ca: ca.public_bytes(PEM).replace(b"\n", b"\r\n"),
        lambda ca: ca.public_bytes(PEM).replace(b"\n", b"  \n    "),
        lambda ca: ca.public_bytes(PEM).decode().encode("utf-16"),
        lambda ca: "Émise par la CA\n".encode("cp1252") + ca.public_bytes(PEM),
    ],
)
def test_an_anchor_is_read_however_it_was_saved(saved, form):
    ca = certificate()
    assert read_anchor(saved(form(ca)), NOW) == ca


def test_an_anchor_without_any_extensions_is_accepted(saved):
    assert not read_anchor(saved(certificate(extensions=()).public_bytes(PEM)), NOW).extensions


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lambda: b"", "not an X.509 certificate"),
        (lambda: certificate().public_bytes(PEM)[:400], "not an X.509 certificate"),
        (lambda: certificate().public_bytes(PEM) + key_bytes(), "holds a private key"),
        (lambda: certificate().public_bytes(PEM) * 2, "2 certificates"),
        (lambda: certificate("intermediate", issuer="ca").public_bytes(PEM), "not self-signed"),
        (lambda: certificate(extensions=[SIGNS_NOTHING]).public_bytes(PEM), "basicConstraints"),
        (lambda: certificate(extensions=[IS_CA, SIGNS_NOTHING]).public_bytes(PEM), "keyCertSign"),
        (lambda: certificate(days=-1).public_bytes(PEM), "valid only from"),
        (lambda: b"x" * 100_000, "larger than the limit"),
    ],
)
def test_an_anchor_that_cloudhsm_would_not_take_is_refused(saved, data, cause):
    with pytest.raises(InputError, match=cause):
        read_anchor(saved(data()), NOW)


@pytest.mark.parametrize(
    "form",
    [
        {},
        {"encoding": DER},
        {"passphrase": b"open sesame"},
        {"passphrase": b"open sesame", "form": serialization.PrivateFormat.TraditionalOpenSSL},
    ],
)
def test_a_ca_key_in_each_form_signs_the_request(saved, form):
    ca, subject = certificate(), x509.Name.from_rfc4514_string("CN=HSM")
    request = x509.CertificateSigningRequestBuilder(subject).sign(private_key("hsm"), hashes.SHA256())
    signed = signer_with_key(saved(key_bytes(**form)), lambda: "open sesame", ca, NOW)(request)
    assert issued_by(signed, ca)
    assert (signed.subject, signed.public_key()) == (subject, request.public_key())
    assert signed.not_valid_after_utc == ca.not_valid_after_utc


def test_a_wrong_passphrase_is_named_and_not_repeated(saved):
    with pytest.raises(InputError, match="passphrase does not open") as refusal:
        signer_with_key(saved(key_bytes(passphrase=b"right")), lambda: "hunter2", certificate(), NOW)
    assert "hunter2" not in str(refusal.value)


def test_a_certificate_from_another_ca_is_refused(saved):
    with pytest.raises(InputError, match="not signed directly"):
        signer_with_certificate(
            saved(certificate("hsm", issuer="other").public_bytes(PEM)), certificate(), NOW
        )
