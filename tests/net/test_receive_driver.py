"""When a worker's result gets the machine a turn, on a loopback socket."""

import asyncio
import socket
import threading
from math import inf
from types import SimpleNamespace

from idnc_net.net.alarm import Alarm
from idnc_net.net.receive_driver import ReceiveDriver
from idnc_net.protocol.wire import headers


class Working:
    """Its first packet starts a job, and it is finished in the first turn after that job's end."""

    gap, heard_at, finished, result = 0.0, None, False, False

    def __init__(self, alarm):
        self.job = threading.Timer(0.01, self.end_job, [alarm])

    def end_job(self, alarm):
        self.result = True
        alarm.ring_from_thread()

    def handle_batch(self, batch, now):
        self.job.start()

    def poll_transmit(self, now):
        self.finished = self.result
        return []

    def leeway(self, rate, now):
        return 1.0

    def poll_events(self):
        return []

    def deadline(self, now):
        return 0.0 if self.finished else inf

    def stop(self, reason):
        pass


async def test_a_job_that_ends_during_a_nap_is_noticed_though_no_packet_follows():
    alarm = Alarm()
    machine = Working(alarm)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.setblocking(False)
        packet = headers.header(headers.DATA, bytes(headers.SESSION_SIZE), 0) + bytes(600)
        sock.sendto(packet, sock.getsockname())
        listeners = SimpleNamespace(deadline=inf, tend=lambda *_: None, sockets=lambda: [sock])
        driver = ReceiveDriver(machine, listeners, None, alarm, print)
        driver.tend()
        await asyncio.wait_for(driver.run(), 10)
    assert machine.finished
