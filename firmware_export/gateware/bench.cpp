// Drives venom_gen3 in Verilator, for simulator.py. A request is four 32-bit numbers and any samples. Its answer
// is six 64-bit numbers, and then the photons, the records and the words that were read since the last answer.
// It starts with the size of those photons, a multiple of 32, so it cannot be taken for Verilator's "%Error".
#include <cstdint>
#include <cstdio>
#include <deque>
#include <utility>
#include <vector>

#include "Vvenom_gen3.h"

enum Request : uint32_t { FRAMES, WRITE, READ, SETTLE, TAKE, RESET, SET_TIME };
enum Manner : uint32_t { HOLD = 1, PATIENT = 2 };
constexpr int QUIET_CLOCKS = 256;  // more than a sample takes to show as `busy`

static Vvenom_gen3 *core;
static uint64_t clocks, refused;
static std::deque<std::pair<uint32_t, uint32_t>> writes;  // done one after another, beside the stream
static std::deque<uint32_t> reads;                        // and so are these, beside the writes
static bool answering, reading;
static std::vector<uint32_t> photons, records, words;

static void tick() {
    core->s_axi_awvalid = core->s_axi_wvalid = !writes.empty() && !answering;
    if (core->s_axi_awvalid) {
        core->s_axi_awaddr = writes.front().first;
        core->s_axi_wdata = writes.front().second;
    }
    core->s_axi_arvalid = !reads.empty() && !reading;
    if (core->s_axi_arvalid) core->s_axi_araddr = reads.front();
    core->aclk = 0;
    core->eval();
    if (core->s_axi_awvalid && core->s_axi_awready && core->s_axi_wready) answering = true;
    if (core->s_axi_bvalid) {
        refused += core->s_axi_bresp != 0;
        writes.pop_front();
        answering = false;
    }
    if (core->s_axi_arvalid && core->s_axi_arready) reading = true;
    if (core->s_axi_rvalid) {
        refused += core->s_axi_rresp != 0;
        words.push_back(core->s_axi_rdata);
        reads.pop_front();
        reading = false;
    }
    if (core->photon_taken) {
        const uint32_t *photon = core->photon;
        photons.insert(photons.end(), {uint32_t(clocks), uint32_t(clocks >> 32)});
        photons.insert(photons.end(), photon, photon + sizeof core->photon / 4);
    }
    if (core->m_axis_tvalid && core->m_axis_tready) {
        const uint32_t *record = core->m_axis_tdata;
        records.insert(records.end(), record, record + sizeof core->m_axis_tdata / 4);
        records.insert(records.end(), {core->m_axis_tlast, 0});
    }
    core->aclk = 1;
    core->eval();
    clocks++;
}

static bool frames(uint32_t count, uint32_t beats, uint32_t frame_clocks, uint32_t manner) {
    core->hold = (manner & HOLD) != 0;
    for (uint32_t frame = 0; frame < count; frame++) {
        for (uint32_t clock = 0; clock < frame_clocks || clock < beats; clock++) {
            core->s_axis_tvalid = clock < beats;
            core->s_axis_tuser = clock < beats ? clock : 0;
            core->s_axis_tlast = clock + 1 == beats;
            if (clock < beats && fread(&core->s_axis_tdata, sizeof core->s_axis_tdata, 1, stdin) != 1) return false;
            tick();
        }
        core->s_axis_tvalid = 0;
        core->time_now++;
        while (manner & PATIENT && core->busy) tick();
    }
    return true;
}

// For one clock, which is the least that a host can give. The host forgets the transfers that it had begun.
static void reset() {
    writes.clear();
    reads.clear();
    answering = reading = false;
    core->aresetn = core->aclk = 0;
    core->s_axi_awvalid = core->s_axi_wvalid = core->s_axi_arvalid = 0;
    core->eval();
    core->aclk = 1;
    core->eval();
    core->aresetn = 1;
    clocks++;
}

static bool working() { return core->busy || core->m_axis_tvalid || !writes.empty() || !reads.empty(); }

int main() {
    VerilatedContext context;
    Vvenom_gen3 model(&context);
    core = &model;
    core->s_axi_wstrb = 15;
    core->aresetn = core->s_axi_bready = core->s_axi_rready = core->m_axis_tready = 1;
    for (uint32_t request[4]; fread(request, sizeof request, 1, stdin) == 1;) {
        uint64_t value = 0;
        switch (request[0] & 0xff) {
            case FRAMES:
                if (!frames(request[1], request[2], request[3], request[0] >> 8)) return 1;
                value = writes.size();
                break;
            case WRITE:
                writes.emplace_back(request[1], request[2]);
                continue;
            case READ:
                reads.push_back(request[1]);
                if (!request[2]) continue;
                while (!reads.empty()) tick();
                break;
            case SETTLE:
                for (int quiet = 0; quiet < QUIET_CLOCKS; quiet = working() ? 0 : quiet + 1) tick();
                break;
            case TAKE:
                core->m_axis_tready = request[1];
                break;
            case RESET:
                reset();
                break;
            case SET_TIME:
                core->time_now = uint64_t(request[2]) << 32 | request[1];
                core->time_valid = 1;
        }
        const uint64_t answer[] = {4 * photons.size(), 4 * records.size(), 4 * words.size(), value, clocks, refused};
        fwrite(answer, sizeof answer, 1, stdout);
        for (auto *received : {&photons, &records, &words}) {
            fwrite(received->data(), 4, received->size(), stdout);
            received->clear();
        }
        fflush(stdout);
    }
    model.final();
}
