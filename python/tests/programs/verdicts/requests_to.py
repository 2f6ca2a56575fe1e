"""Keeps asking the server at a Unix socket, and prints each answer that is new."""

import contextlib
import socket
import sys
import time

seen = set()
while True:
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(1)
        connection.connect(sys.argv[1])
        connection.sendall(b"GET / HTTP/1.0\r\n\r\n")
        body = connection.makefile("rb").read().rpartition(b"\r\n")[2].decode()
        if body not in seen:
            seen.add(body)
            print(body, flush=True)
    time.sleep(0.05)
