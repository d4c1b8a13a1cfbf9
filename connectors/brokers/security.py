"""TLS and SASL settings, checked and with their secrets read."""

import ssl
from pathlib import Path

from connectors.brokers.settings import KafkaSettings
from connectors.errors import InputError
from connectors.secrets import read_secret


def check_access(settings: KafkaSettings) -> None:
    """Raise `InputError` for whatever would keep any client from connecting."""
    if not settings.brokers:
        raise InputError("no Kafka broker is named; give --brokers HOST:PORT or set kafka.brokers")
    password(settings)
    tls_context(settings)


def protocol(settings: KafkaSettings) -> str:
    """Kafka's `security.protocol`."""
    transport = "SSL" if settings.tls else "PLAINTEXT"
    return f"SASL_{transport}" if settings.sasl_mechanism else transport


def password(settings: KafkaSettings) -> str:
    """The SASL password, read anew."""
    secret = read_secret(settings.password, settings.password_file, "kafka.password")
    if settings.sasl_mechanism and not secret:
        raise InputError(
            "SASL needs a password or a token; set kafka.password_file or STREAMD_KAFKA_PASSWORD"
        )
    return secret


def key_password(settings: KafkaSettings) -> str:
    """The password of the client's TLS key, read anew."""
    return read_secret(settings.key_password, settings.key_password_file, "kafka.key_password")


def tls_context(settings: KafkaSettings) -> ssl.SSLContext | None:
    """The authorities and the client certificate; None without TLS."""
    if not settings.tls:
        return None
    for key in ("ca_file", "certificate_file", "key_file"):
        if (path := getattr(settings, key)) and not Path(path).is_file():
            raise InputError(f"kafka.{key}: there is no file {path}")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if settings.ca_file:
            context.load_verify_locations(settings.ca_file)
        else:
            context.load_default_certs()
    except OSError as error:
        raise InputError(f"kafka.ca_file: cannot read {settings.ca_file} as PEM: {error}") from None
    if settings.certificate_file:
        # A password, even an empty one, keeps OpenSSL from prompting on the terminal.
        secret = key_password(settings)
        try:
            context.load_cert_chain(settings.certificate_file, settings.key_file or None, secret)
        except OSError as error:
            raise InputError(
                f"kafka.certificate_file: cannot load {settings.certificate_file} and its key "
                f"({error}); both must be PEM, and an encrypted key needs kafka.key_password"
            ) from None
    return context
