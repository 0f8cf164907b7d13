"""A model of a bulk TCP flow on the virtual-time network's shared link."""

from functools import partial
from math import inf

SEGMENT = 1472
# CUBIC keeps this share of its window after a loss, and on short paths grows about as Reno does.
KEPT, GROWTH = 0.7, 0.53


class Rival:
    def __init__(self, world, way_back):
        self.world, self.way_back = world, way_back
        self.window, self.threshold = 10.0, inf
        self.in_flight = self.sent = self.recovered = self.delivered_bytes = 0
        self.fill()

    def fill(self):
        world = self.world
        while self.in_flight < int(self.window):
            self.in_flight, self.sent = self.in_flight + 1, self.sent + 1
            link = world.shared.link
            arrivals = world.shared.arrivals(SEGMENT, world.now)
            known_at = arrivals[0] if arrivals else world.now + link.queue + link.delay
            world.at(known_at + self.way_back, partial(self.settle, self.sent, bool(arrivals)))

    def settle(self, number, arrived):
        self.in_flight -= 1
        if arrived:
            self.delivered_bytes += SEGMENT
            self.window += 1 if self.window < self.threshold else GROWTH / self.window
        elif number > self.recovered:
            self.window = self.threshold = max(2.0, self.window * KEPT)
            self.recovered = self.sent
        self.fill()
