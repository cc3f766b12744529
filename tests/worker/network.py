"""Servers on loopback that stand between a client and Redis."""

import select
import socket
import socketserver
import ssl
import subprocess
import threading
import time
from contextlib import closing, contextmanager, suppress
from math import inf

from redis import Redis

from stochstab_service.launch.valkey import _binary
from tests.harness import free_port, until


@contextmanager
def listening(handle):
    """Yield a loopback port at which each connection is given to `handle`."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), lambda link, *_: handle(link)) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@contextmanager
def node(folder, *options):
    folder.mkdir()
    port = free_port()
    command = [
        _binary(),
        "--bind",
        "127.0.0.1",
        "--port",
        str(port),
        "--repl-diskless-sync-delay",
        "0",
        *options,
    ]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, env={}) as process:
        try:
            with closing(Redis("127.0.0.1", port, retry=None)) as client:
                until(client.ping)
                yield port, client
        finally:
            process.kill()


def relay(link, port, bytes_a_second=inf):
    """Pass a connection on to a port, no faster than so."""
    with suppress(OSError), link, socket.create_connection(("127.0.0.1", port)) as behind:
        while data := (source := select.select([link, behind], [], [])[0][0]).recv(2**16):
            (behind if source is link else link).sendall(data)
            time.sleep(len(data) / bytes_a_second)


def certified(folder):
    """Return a server's TLS context. Its certificate, which is for another host, is the file `c`."""
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=x -keyout k -out c"
    subprocess.run(make.split(), cwd=folder, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(folder / "c", folder / "k")
    return tls
