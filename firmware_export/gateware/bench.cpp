// Drives venom_core in Verilator, for simulator.py. A request is four 32-bit numbers and any samples. Its answer
// is four 64-bit numbers, and then the photons since the last one: each the clock that gave it, and its bytes.
// The answer starts with the size of those, a multiple of 32, so it cannot be taken for Verilator's "%Error".
#include <cstdint>
#include <cstdio>
#include <deque>
#include <utility>
#include <vector>

#include "Vvenom_core.h"

enum Request : uint32_t { FRAMES, WRITE, READ, SETTLE, TAKE };
enum Manner : uint32_t { HOLD = 1, PATIENT = 2 };
constexpr int QUIET_CLOCKS = 256;  // more than a sample takes to show as `busy`

static Vvenom_core *core;
static uint64_t clocks, refused;
static std::deque<std::pair<uint32_t, uint32_t>> writes;  // done one after another, beside the stream
static bool answering;
static std::vector<uint32_t> photons;

static void tick() {
    core->s_axi_awvalid = core->s_axi_wvalid = !writes.empty() && !answering;
    if (core->s_axi_awvalid) {
        core->s_axi_awaddr = writes.front().first;
        core->s_axi_wdata = writes.front().second;
    }
    core->clk = 0;
    core->eval();
    if (core->s_axi_awvalid && core->s_axi_awready && core->s_axi_wready) answering = true;
    if (core->s_axi_bvalid) {
        refused += core->s_axi_bresp != 0;
        writes.pop_front();
        answering = false;
    }
    if (core->m_axis_tvalid && core->m_axis_tready) {
        const uint32_t *words = core->m_axis_tdata;
        photons.insert(photons.end(), {uint32_t(clocks), uint32_t(clocks >> 32)});
        photons.insert(photons.end(), words, words + sizeof core->m_axis_tdata / 4);
    }
    core->clk = 1;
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
        while (manner & PATIENT && core->busy) tick();
    }
    return true;
}

static uint32_t read_register(uint32_t address) {
    core->s_axi_araddr = address;
    core->s_axi_arvalid = 1;
    do tick(); while (!core->s_axi_rvalid);
    core->s_axi_arvalid = 0;
    refused += core->s_axi_rresp != 0;
    const uint32_t value = core->s_axi_rdata;
    tick();
    return value;
}

int main() {
    VerilatedContext context;
    Vvenom_core model(&context);
    core = &model;
    core->s_axi_wstrb = 15;
    core->s_axi_bready = core->s_axi_rready = core->m_axis_tready = 1;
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
                value = read_register(request[1]);
                break;
            case SETTLE:
                for (int quiet = 0; quiet < QUIET_CLOCKS; quiet = core->busy || !writes.empty() ? 0 : quiet + 1) tick();
                break;
            case TAKE:
                core->m_axis_tready = request[1];
        }
        const uint64_t answer[] = {4 * photons.size(), value, clocks, refused};
        fwrite(answer, sizeof answer, 1, stdout);
        fwrite(photons.data(), 4, photons.size(), stdout);
        fflush(stdout);
        photons.clear();
    }
    model.final();
}
