"""A bulk TCP flow as a rival: `sink ADDRESS`, then `source ADDRESS ALGORITHM SECONDS`."""

import socket
import sys
import time

# iperf's port, which packet analysers know as bulk test traffic.
_PORT = 5201
# Few system calls, so that the flow takes no CPU from the programs under test.
_BUFFER_BYTES = 1 << 18


def sink(address: str) -> None:
    with socket.create_server((address, _PORT)) as server:
        print('{"event": "listening"}', flush=True)
        connection, _ = server.accept()
    buffer = bytearray(_BUFFER_BYTES)
    with connection:
        while connection.recv_into(buffer, 0, socket.MSG_WAITALL):
            pass


def source(address: str, algorithm: str, seconds: float) -> None:
    with socket.socket() as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, algorithm.encode())
        connection.connect((address, _PORT))
        print('{"event": "started"}', flush=True)
        buffer = bytes(_BUFFER_BYTES)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            connection.sendall(buffer)


if __name__ == "__main__":
    if sys.argv[1] == "sink":
        sink(sys.argv[2])
    else:
        source(sys.argv[2], sys.argv[3], float(sys.argv[4]))
