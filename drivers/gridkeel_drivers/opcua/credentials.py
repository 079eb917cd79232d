"""Passwords, keys and certificates. They are read when needed, and no message quotes their content."""

import os
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.opcua.config import Login

_PEM = b"-----BEGIN"

MAX_BYTES = 2**20


def password_of(login: Login) -> str:
    """The password, from the login's file or environment variable. Raises LinkError if there is none."""
    if login.password_file is None:
        return _variable("password_env", login.password_env or "")
    try:
        password = _content("password_file", login.password_file).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise LinkError(f"password_file: {login.password_file} is not UTF-8 (save it as that)") from None
    if not password:
        raise LinkError(f"password_file: {login.password_file} is empty (put the password in it)")
    return password


def load_certificate(name: str, path: Path) -> x509.Certificate:
    """An RSA certificate from a PEM or DER file. Raises LinkError, which starts with `name`, the site's key."""
    content = _content(name, path)
    try:
        certificate = (x509.load_pem_x509_certificate if _PEM in content else x509.load_der_x509_certificate)(content)
        public_key = certificate.public_key()
    except (ValueError, UnsupportedAlgorithm):
        raise LinkError(f"{name}: {path} is not a certificate (give one as PEM or DER)") from None
    if not isinstance(public_key, rsa.RSAPublicKey) or public_key.key_size < 2048:
        raise LinkError(f"{name}: {path} does not suit the security policies (use RSA with 2048 bits or more)")
    return certificate


def load_key(name: str, path: Path, certificate: x509.Certificate, password_env: str | None = None) -> bytes:
    """The private key to a certificate, as plain DER."""
    content = _content(name, path)
    password = os.fsencode(_variable("key_password_env", password_env)) if password_env else None
    load = serialization.load_pem_private_key if _PEM in content else serialization.load_der_private_key
    try:
        key = load(content, password)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise LinkError(
            f"{name}: cannot open {path} (give a private key as PEM or DER, with key_password_env if it is encrypted)"
        ) from None
    if key.public_key() != certificate.public_key():
        raise LinkError(f"{name}: {path} is the key to another certificate (give the pair that was made together)")
    return key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def as_der(certificate: x509.Certificate) -> bytes:
    """The certificate in the binary form that OPC UA sends."""
    return certificate.public_bytes(serialization.Encoding.DER)


def application_uri(name: str, certificate: x509.Certificate) -> str:
    """The URI in a certificate, since peers refuse an application that calls itself another. Raises LinkError."""
    for extension in certificate.extensions:
        if isinstance(extension.value, x509.SubjectAlternativeName):
            for uri in extension.value.get_values_for_type(x509.UniformResourceIdentifier):
                return uri
    raise LinkError(f"{name}: it names no application (make one with a URI in its subjectAltName)")


def _variable(name: str, variable: str) -> str:
    if not (secret := os.environ.get(variable)):
        # The name is not repeated: it may be the password itself, put there by mistake.
        raise LinkError(f"{name}: the environment variable that it names is not set (set it, and start again)")
    return secret


def _content(name: str, path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        why = getattr(error, "strerror", error)
        raise LinkError(f"{name}: cannot read {path}: {why} (paths are relative to the site file)") from None
    if len(content) > MAX_BYTES:
        raise LinkError(f"{name}: {path} is larger than the limit of 1 MiB, so it is no certificate or key")
    return content
