// Sends or receives one file with NORM, for the benchmark. libnorm ships no such program.
//
//   norm_driver send INTERFACE FILE BITS_PER_SECOND RECEIVERS
//   norm_driver receive INTERFACE FILE NODE_ID           (the receivers are nodes 2, 3, ...)

#include <normApi.h>

#include <cstdio>
#include <cstdlib>
#include <string>

namespace {

const char* const GROUP = "239.1.1.1";
const UINT16 PORT = 7650;
const NormNodeId SENDER_ID = 1;
// The block that every tool in the benchmark carries in one packet.
const UINT16 SEGMENT = 1400;
// Reed-Solomon, with enough parity that every repair is a fresh packet.
const UINT16 DATA_SEGMENTS = 64, PARITY_SEGMENTS = 64;
// NORM's timers are multiples of the round trip, which it would start at half a second.
const double ROUND_TRIP_START = 0.001, ROUND_TRIP_MAX = 0.02;
// Room for the parity of every block that is under repair.
const UINT32 CODING_BUFFER = 64 << 20;
// As much as the benchmark gives the other tools.
const unsigned SOCKET_BUFFER = 4 << 20;

void check(bool ok, const char* step) {
    if (!ok) {
        std::fprintf(stderr, "norm_driver: cannot %s\n", step);
        std::exit(1);
    }
}

void emit(const char* event) {
    std::printf("{\"event\": \"%s\"}\n", event);
    std::fflush(stdout);
}

NormSessionHandle open_session(NormInstanceHandle norm, const char* interface, NormNodeId id) {
    NormSessionHandle session = NormCreateSession(norm, GROUP, PORT, id);
    check(session != NORM_SESSION_INVALID, "create a session");
    check(NormSetMulticastInterface(session, interface), "use the interface");
    NormSetTTL(session, 1);
    return session;
}

// Ends once every receiver has acknowledged. The testbed's time limit bounds the wait.
int send(NormInstanceHandle norm, const char* interface, const char* path, double rate, int count) {
    NormSessionHandle session = open_session(norm, interface, SENDER_ID);
    NormSetTxRate(session, rate);
    NormSetGrttMax(session, ROUND_TRIP_MAX);
    NormSetGrttEstimate(session, ROUND_TRIP_START);
    NormSetGroupSize(session, count);
    check(NormStartSender(session, NormGetRandomSessionId(), CODING_BUFFER, SEGMENT,
                          DATA_SEGMENTS, PARITY_SEGMENTS), "start the sender");
    NormSetTxSocketBuffer(session, SOCKET_BUFFER);
    NormSetRxSocketBuffer(session, SOCKET_BUFFER);
    for (int n = 1; n <= count; n++) check(NormAddAckingNode(session, SENDER_ID + n), "add a node");
    NormObjectHandle file = NormFileEnqueue(session, path, "data", 4);
    check(file != NORM_OBJECT_INVALID, "queue the file");
    check(NormSetWatermark(session, file, true), "ask for acknowledgements");
    for (NormEvent event; NormGetNextEvent(norm, &event);) {
        if (event.type != NORM_TX_WATERMARK_COMPLETED) continue;
        if (NormGetAckingStatus(session) == NORM_ACK_SUCCESS) return 0;
        NormResetWatermark(session);
    }
    return 1;
}

// Runs until it is told to end, because the sender may ask again for its acknowledgement.
int receive(NormInstanceHandle norm, const char* interface, const std::string& path, int id) {
    check(NormSetCacheDirectory(norm, path.substr(0, path.rfind('/')).c_str()), "use the folder");
    NormSessionHandle session = open_session(norm, interface, id);
    NormSetDefaultSyncPolicy(session, NORM_SYNC_ALL);
    // Otherwise every receiver spends CPU time, which all hosts share, on the others' feedback.
    NormSetDefaultUnicastNack(session, true);
    check(NormStartReceiver(session, CODING_BUFFER), "start the receiver");
    NormSetRxSocketBuffer(session, SOCKET_BUFFER);
    emit("listening");
    for (NormEvent event; NormGetNextEvent(norm, &event);) {
        if (event.type != NORM_RX_OBJECT_COMPLETED) continue;
        check(NormFileRename(event.object, path.c_str()), "rename the file");
        emit("completed");
    }
    return 1;
}

}  // namespace

int main(int argc, char** argv) {
    const std::string mode = argc > 1 ? argv[1] : "";
    if (!(mode == "send" && argc == 6) && !(mode == "receive" && argc == 5)) {
        std::fprintf(stderr, "usage: norm_driver send INTERFACE FILE BITS_PER_SECOND RECEIVERS\n"
                             "       norm_driver receive INTERFACE FILE NODE_ID\n");
        return 2;
    }
    NormInstanceHandle norm = NormCreateInstance();
    check(norm != NORM_INSTANCE_INVALID, "start NORM");
    // _Exit, because NORM's thread still runs and must not meet static destructors.
    std::_Exit(mode == "send" ? send(norm, argv[2], argv[3], std::atof(argv[4]), std::atoi(argv[5]))
                              : receive(norm, argv[2], argv[3], std::atoi(argv[4])));
}
