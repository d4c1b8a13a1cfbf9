"""TLS and a password check in front of the test broker, which has neither."""

import socket
import ssl
import struct
import subprocess
import threading
from contextlib import suppress

from tests.support.environment import program

SASL_HANDSHAKE = 17
SASL_AUTHENTICATE = 36
SASL_AUTHENTICATION_FAILED = 58


def make_certificate(folder, name, password=None):
    """A self-signed certificate for 127.0.0.1 and its key, as paths."""
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -days 2 -subj /CN={name}"
    protection = ["-passout", f"pass:{password}"] if password else ["-nodes"]
    files = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run(
        [program("openssl"), *command.split(), *protection, *files], check=True, capture_output=True
    )
    return str(certificate), str(key)


def server_tls(certificate, key, client_certificate=None):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    if client_certificate:
        context.load_verify_locations(client_certificate)
        context.verify_mode = ssl.CERT_REQUIRED
    return context


class Gateway:
    """Relays requests one at a time, and names itself wherever the broker names its own port."""

    def __init__(self, broker, tls=None, password=None):
        self._upstream = int(broker.address.rpartition(":")[2])
        self._tls, self._password = tls, password
        self.requests = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._port = self._listener.getsockname()[1]
        self.address = f"127.0.0.1:{self._port}"

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        theirs, ours = (b"127.0.0.1" + port.to_bytes(4) for port in (self._upstream, self._port))
        with (
            suppress(OSError),
            self._tls.wrap_socket(client, server_side=True) if self._tls else client as client,
            socket.create_connection(("127.0.0.1", self._upstream)) as upstream,
        ):
            requests, answers = client.makefile("rb"), upstream.makefile("rb")
            while request := _frame(requests):
                self.requests.append(request)
                kind, version = struct.unpack_from(">hh", request, 4)
                if kind == SASL_HANDSHAKE and b"OAUTHBEARER" in request:
                    client.sendall(_framed(request[8:12] + b"\0\0\0\0\0\1\0\x0bOAUTHBEARER"))
                    continue
                if kind == SASL_AUTHENTICATE and b"auth=Bearer " in request:
                    is_right = f"auth=Bearer {self._password}\1".encode() in request
                    client.sendall(_verdict(request, version, is_right))
                    continue
                upstream.sendall(request)
                answer = bytearray(_frame(answers).replace(theirs, ours))
                if kind == SASL_AUTHENTICATE and b"\0" + self._password.encode() not in request:
                    struct.pack_into(">h", answer, 8 + (version >= 2), SASL_AUTHENTICATION_FAILED)
                client.sendall(answer)


def _verdict(request, version, is_right):
    """The answer to SaslAuthenticate: a code, no message, no challenge, and no expiry."""
    code = (0 if is_right else SASL_AUTHENTICATION_FAILED).to_bytes(2)
    if version >= 2:
        return _framed(request[8:12] + b"\0" + code + b"\0\1" + bytes(9))
    return _framed(request[8:12] + code + b"\xff\xff" + bytes(4 + 8 * version))


def _framed(body):
    return len(body).to_bytes(4) + body


def _frame(stream):
    size = stream.read(4)
    return size + stream.read(int.from_bytes(size))
