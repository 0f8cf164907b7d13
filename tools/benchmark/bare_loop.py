"""The ceiling for a sender in Python: batched multicast with no protocol, hashing or disk.

    bare_loop.py send ADDRESS BYTES
    bare_loop.py receive ADDRESS

ADDRESS is that of the interface to use. Run it only between test hosts: nothing slows it down.
"""

import signal
import socket
import sys

GROUP = ("239.1.1.1", 7650)
# The block that every tool in the benchmark carries in one packet.
BLOCK = 1400
# The most blocks that fit into the 65,507 bytes of one system call.
BATCH = 46 * BLOCK
# As much as the benchmark gives the peers.
SOCKET_BUFFER = 4 << 20
UDP_SEGMENT = 103
UDP_GRO = 104


def send(address: str, size: int) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(address))
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, BLOCK)
        sender.connect(GROUP)
        batch = bytes(BATCH)
        for _ in range(size // BATCH):
            sender.send(batch)
        if size % BATCH:
            sender.send(batch[: size % BATCH])


def receive(address: str) -> None:
    """Count bytes until SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as receiver:
        membership = socket.inet_aton(GROUP[0]) + socket.inet_aton(address)
        receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER)
        receiver.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        receiver.bind(GROUP)
        buffer, total = bytearray(1 << 16), 0
        try:
            print('{"event": "listening"}', flush=True)
            while True:
                total += receiver.recv_into(buffer)
        except KeyboardInterrupt:
            print(f'{{"event": "summary", "received_bytes": {total}}}')


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["send", address, size]:
            send(address, int(size))
        case ["receive", address]:
            receive(address)
        case _:
            sys.exit(__doc__)
