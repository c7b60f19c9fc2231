"""TLS for a client: always verified, with a private CA and a client certificate if given."""

import ssl
from pathlib import Path

from .errors import InputError


def client_context(server: str, ca_file: Path | None, cert_file: Path | None, key_file: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(f"cannot use {ca_file} as {server}'s CA certificate: {error}") from None
    if cert_file:
        try:
            # Without a password, OpenSSL would wait on the terminal for that of an encrypted key.
            context.load_cert_chain(cert_file, key_file, password="")
        except OSError as error:
            raise InputError(
                f"cannot use {cert_file} as a client certificate, which needs its key as unencrypted PEM: {error}"
            ) from None
    return context
