# cython: boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The compiled loop of `Scheduler.plan`. Its searches are included, so that C can inline them."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport floor, pow
from libc.stdint cimport int8_t, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcpy, memset

import numpy as np

from idnc_net.coding.state import HAS, IN_FLIGHT, LACKS, WANTS
from idnc_net.coding.weights import MIN_SUCCESS, heaviest_weight

include "_window.pxi"
include "_vertex_search.pxi"
include "_packet_search.pxi"


def plan(state, Py_ssize_t limit, Py_ssize_t max_packets, double norm, tabu=None):
    """`Scheduler.plan` for `mwvs`, or for `greedy` when `tabu` is `packet_search.settings`."""
    cdef int8_t[:, :] matrix = state.matrix
    cdef double[:] backlog = state.backlog
    cdef const double[:] success = np.maximum(state.success, MIN_SUCCESS)
    if not matrix.shape[0] == backlog.shape[0] == success.shape[0]:
        raise ValueError("success and backlog need one value for each receiver")
    cdef Window w = Window(state.matrix, max_packets)
    cdef VertexSearch vertices = VertexSearch(w)
    cdef PacketSearch packets = PacketSearch(w, *tabu) if tabu else None
    cdef bint secondary = count_common(w.pending, w.pending, w.receivers * w.words) > w.wants_left
    cdef double neediest, heaviest = heaviest_weight(state)
    cdef int8_t in_flight = IN_FLIGHT
    cdef Py_ssize_t k
    cdef list picks = []
    while w.wants_left and len(picks) < limit:
        PyErr_CheckSignals()
        neediest = 0
        for k in range(w.receivers):
            neediest = max(neediest, backlog[k] / success[k])
        for k in range(w.receivers):
            w.weight[k] = <int64_t>max(
                1.0, floor(pow(backlog[k] / success[k] / (neediest or 1.0), norm) * heaviest)
            )
        w.clear()
        if packets is not None:
            packets.run()
        vertices.grow(w.wanted)
        if secondary:
            vertices.grow(w.pending)  # no primary vertex can join any more
        for k in range(w.receivers):
            if w.decodes(w.wanted, k):
                clear_bit(w.wanted + k * w.words, w.gap_sum[k])
                backlog[k] = max(backlog[k] - 1, 0.0)
                w.wants_left -= 1
            if w.decodes(w.pending, k):
                clear_bit(w.pending + k * w.words, w.gap_sum[k])
                matrix[k, w.gap_sum[k]] = in_flight
        picks.append(sorted([w.packets[k] for k in range(w.size)]))
    return picks
