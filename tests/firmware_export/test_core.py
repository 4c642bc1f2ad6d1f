"""A small core for models trained for a count rate, in Verilator, against the integer model."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from core_records import packed
from core_trials import Trial
from crowded_light import RESONATOR, calibrated
from sample_boards import assign, variant, write_fixed
from venom_fleet.firmware_export.board import Assignment, Deployed
from venom_fleet.firmware_export.fixed.core import PHOTONS_QUEUED, Register
from venom_fleet.firmware_export.fixed.core_image import CoreImage
from venom_fleet.firmware_export.fixed.model import OUTPUT, RESULT, IntegerStream
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.simulation import PTSI

pytest.importorskip("amaranth")
from venom_fleet.firmware_export.gateware.channel import SimulatedChannel
from venom_fleet.firmware_export.gateware.simulator import Simulator
from venom_fleet.fleet.deployment.gateware import write_cores

# Two lanes, each with a ring that runs on from a URAM into block RAM, and two engines.
SETTINGS = FirmwareSettings(channels_per_board=250, engines=2)
USED = [*range(12), 101, 248, 249]
DISABLED, FULL_WEIGHTS = 5, (2, 101)


def opened(folder):
    image = Image.open(folder)
    loaded = image.load(image.manifest.boards[0])
    return loaded.core, {each.channel: loaded.model(each.channel).integers for each in loaded.board.enabled}


@pytest.fixture(scope="module")
def assignments():
    crowded = Deployed(calibrated().estimator, calibrated().pulse_summary.mean_records, "trained", 1)
    return assign(crowded, Layout.SHARED, USED, (DISABLED,), FULL_WEIGHTS)


@pytest.fixture(scope="module")
def folder(assignments, tmp_path_factory):
    folder = tmp_path_factory.mktemp("core")
    write_cores(write_fixed(folder / "image", assignments, SETTINGS), folder / "gateware")
    return folder


@pytest.fixture
def trial(folder, simulator_cache):
    (core, models), files = opened(folder / "image"), folder / "gateware" / "board0"
    assert (core.plan.size.lanes, core.plan.size.ring_urams) == (2, 1)
    with Simulator(core.plan, files, (files / "venom_core.v").read_text()) as simulator:
        yield Trial(simulator, models)


def light(samples, rate_hz=6000, seed=0):
    counts = np.zeros((samples, 250, 2), np.int16)
    for channel in USED:
        counts[:, channel] = RESONATOR.light(
            samples / 2e6, rate_hz, PTSI.lines_ev, 250 * seed + channel
        ).samples
    return counts


def test_it_gives_the_models_rows_bit_for_bit(trial):
    counts = light(4000)
    counts[1500:1560, 1] = np.random.default_rng(0).choice([-32768, 32767], (60, 2))
    counts[2000:2300, 3], counts[2500:2520, 4, 0] = -32768, counts[2500, 4, 0]
    trial.feed(counts)
    registers, tally = trial.finish(), trial.tally()
    assert (tally.wrong, tally.missing) == (0, 0)
    assert tally.equal == registers[Register.PHOTONS] > 130
    assert set(trial.photons["channel"].tolist()) == set(USED) - {DISABLED}
    assert np.mean(tally.rows["flag"] == 0) > 0.4
    assert PhotonFlag.SATURATED | PhotonFlag.OVERFLOW in PhotonFlag(
        int(np.bitwise_or.reduce(tally.rows["flag"]))
    )
    assert registers[Register.MAP_ID] == trial.simulator.plan.map_id
    assert [registers[each] for each in (Register.SAMPLES, Register.STREAM_FAULTS)] == [4001, 0]


def test_overload_drops_whole_photons_and_counts_them(trial):
    edge = RESONATOR.stream(12e-6, 6e-6, PTSI.lines_ev[-1]).samples
    trial.feed(np.concatenate([np.tile(edge[:, None], (50, 250, 1)), light(1500, seed=1)]))
    registers, tally = trial.finish(), trial.tally()
    assert tally.wrong == 0
    assert tally.missing == registers[Register.DROPPED_OVERLOAD] > 20
    assert np.sum(trial.photons["sample"] > 1700) > 25


def test_an_output_that_is_not_taken_keeps_the_first_photons_and_counts_the_rest(trial):
    trial.simulator.take(False)
    trial.feed(light(2800, 60_000))
    trial.simulator.take(True)
    registers, tally = trial.finish(), trial.tally()
    assert (tally.wrong, registers[Register.DROPPED_UNREAD] > 0, tally.equal > PHOTONS_QUEUED) == (
        0,
        True,
        True,
    )
    assert tally.missing == registers[Register.DROPPED_UNREAD] + registers[Register.DROPPED_OVERLOAD]


@pytest.mark.parametrize("weights_too", [False, True])
def test_no_photon_is_measured_with_a_half_written_channel(trial, folder, assignments, tmp_path, weights_too):
    changed = {
        c: Assignment(f"r{c}", variant(assignments[c].deployed, 50 + c, True)) for c in (0, 1, 3, 7, 8, 249)
    }
    changed |= {DISABLED: Assignment("r5", assignments[4].deployed), 6: Assignment("r6", None, "masked")}
    if weights_too:
        changed[2] = Assignment("r2", variant(assignments[2].deployed, 99))
    new, models = opened(write_fixed(tmp_path / "image", assignments | changed, SETTINGS))
    counts = light(2600, 20_000)
    trial.feed(counts[:900])
    trial.reload(new.writes(opened(folder / "image")[0]), models, counts[900:])
    registers, tally, photons = trial.finish(), trial.tally(), trial.photons
    assert (tally.wrong, tally.missing, trial.simulator.refused) == (0, 0, 0)
    assert registers[Register.DROPPED_RELOAD] > 0
    assert set(photons["channel"][photons["sample"] > 1400].tolist()) == set(USED) - {6}


def test_the_manuals_loader_fills_a_core_that_held_another_image(trial, assignments, tmp_path):
    other = {c: Assignment(f"r{c}", variant(assignments[0].deployed, c, c != 3)) for c in USED}
    _, models = opened(write_fixed(tmp_path / "image", other, SETTINGS))
    page = (Path(__file__).parents[2] / "docs" / "reference" / "gateware.md").read_text()
    names, writes = {}, []
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)

    class Bus:
        read = trial.simulator.read

        def write(self, address, word):
            writes.append((address, word))

    names["load"](Bus(), tmp_path / "image", 0)
    trial.simulator.write(writes)
    trial.simulator.settle()
    counts = light(1200)
    trial.simulator.feed(counts)
    trial.simulator.settle()
    found = trial.simulator.photons()
    assert trial.simulator.refused == 0
    for channel, model in models.items():
        # A channel starts at the second frame after it is enabled.
        expected = IntegerStream(model).feed(counts[2:, channel])
        assert found["energy"][found["channel"] == channel].tolist() == expected["energy"].tolist()
    assert len(found) > 25


def test_the_bus_refuses_what_is_no_word_of_the_image(trial):
    memories = {memory.name: memory for memory in trial.simulator.plan.memories}
    screen, pooling = memories["screen"], memories["pooling"]
    beyond = [screen.address + 4 * screen.row_words, pooling.address + pooling.rows * pooling.stride]
    trial.simulator.write((address, 1) for address in [0, screen.address + 2, *beyond])
    trial.simulator.read(max(Register) + 4)
    trial.feed(light(700, 20_000))
    trial.finish()
    tally = trial.tally()
    assert (trial.simulator.refused, tally.wrong, tally.missing) == (5, 0, 0)


def test_the_records_are_the_photons_at_the_boards_time(trial):
    trial.simulator.set_time(start := 2**43 + 2**32 - 500)
    trial.feed(light(1200, 20_000))
    trial.finish()
    photons, records = trial.photons[list(OUTPUT.names)].astype(OUTPUT), trial.simulator.records()
    photons["sample"] += start
    np.testing.assert_array_equal(records["words"], packed(photons))
    assert len(records) > 100 and records["last"][-1] and not records["last"].all()


@pytest.mark.parametrize("streaming", [False, True], ids=["at rest", "under a stream that has no gap"])
def test_the_host_reads_back_the_image_and_disturbs_no_photon(trial, folder, streaming):
    addresses, words = np.array(opened(folder / "image")[0].writes()).T
    some = np.random.default_rng(0).choice(len(words), 1500, replace=False)
    some = np.r_[some, np.flatnonzero(words)[:: 5 if streaming else 1]]
    trial.simulator.ask_for(addresses[some].tolist())
    if streaming:
        trial.feed(light(1500, 20_000), clocks=125)
    trial.simulator.settle()
    np.testing.assert_array_equal(trial.simulator.words(), words[some])
    assert trial.simulator.refused == 0
    if streaming:
        trial.finish()
        tally = trial.tally()
        assert (tally.wrong, tally.missing, tally.equal > 100) == (0, 0, True)


@pytest.mark.parametrize("samples_before", [700, 731])
def test_a_reset_forgets_the_photons_and_the_counts_and_keeps_the_image(trial, folder, samples_before):
    simulator, counts = trial.simulator, light(1000, 20_000, seed=1)
    simulator.take(False)
    simulator.feed(light(samples_before, 100_000))
    assert simulator.read(Register.PHOTONS) > 50
    simulator.photons()
    simulator.reset()
    simulator.take(True)
    simulator.feed(counts)
    simulator.settle()
    found, start = simulator.photons(), 5  # two frames, and three more for an engine's latency
    for channel, model in opened(folder / "image")[1].items():
        expected = IntegerStream(model).feed(counts[start:, channel])
        expected["sample"] += samples_before + start
        own = found[found["channel"] == channel][list(RESULT.names)].astype(RESULT)
        np.testing.assert_array_equal(own, expected)
    assert len(simulator.records()) == found["photons"].sum() > 80
    counted = [simulator.read(each) for each in Register if each >= Register.PHOTONS]
    assert counted == [len(found), 0, 0, 0, 0]


def test_frames_that_come_too_soon_are_counted(trial):
    trial.feed(light(10), clocks=125)
    assert trial.finish()[Register.STREAM_FAULTS] == 10


def test_one_channel_gives_the_models_rows_up_to_the_streams_end(trial, folder):
    counts, (core, models) = light(900, 50_000)[:, 0], opened(folder / "image")
    trial.simulator.write(CoreImage.of(core.plan, {0: models[0]}, {0: 0}).writes(core))
    trial.simulator.settle()
    circuit, model = SimulatedChannel(trial.simulator), IntegerStream(models[0])
    circuit.feed(counts[:2])
    found, expected = (np.concatenate([each.feed(counts), each.finish()]) for each in (circuit, model))
    expected["sample"] += 2
    np.testing.assert_array_equal(found, expected)
    assert len(found) > 10 and found["sample"][-1] > 700


def test_the_folder_has_the_images_own_files_and_says_what_it_is_for(folder):
    listing, image = json.loads((folder / "gateware" / "gateware.json").read_text()), folder / "image"
    assert listing["boards"]["board0"]["engines"] == 2
    named = set(re.findall(r'"(\w+\.mem)"', (folder / "gateware" / "board0" / "venom_core.v").read_text()))
    assert named == {path.name for path in image.glob("board0/*.mem")}
    for name in named:
        assert (folder / "gateware" / "board0" / name).read_bytes() == (image / "board0" / name).read_bytes()


# Every port of the first release by name. It sends three frames, and then reads two registers.
RELEASED_BENCH = """
module bench;
  reg clk = 0, tvalid = 0, arvalid = 0;
  reg [{address_bits} - 1:0] address = 0;
  wire [191:0] photon;
  wire [31:0] word;
  wire [1:0] bresp, rresp;
  venom_core core (
      .clk(clk), .hold(1'b0), .busy(busy),
      .s_axis_tdata(64'd0), .s_axis_tuser(12'd0), .s_axis_tlast(1'b1), .s_axis_tvalid(tvalid),
      .m_axis_tdata(photon), .m_axis_tvalid(photon_valid), .m_axis_tready(1'b1),
      .s_axi_awaddr(address), .s_axi_awvalid(1'b0), .s_axi_awready(awready),
      .s_axi_wdata(32'd0), .s_axi_wstrb(4'd15), .s_axi_wvalid(1'b0), .s_axi_wready(wready),
      .s_axi_bresp(bresp), .s_axi_bvalid(bvalid), .s_axi_bready(1'b1),
      .s_axi_araddr(address), .s_axi_arvalid(arvalid), .s_axi_arready(arready),
      .s_axi_rdata(word), .s_axi_rresp(rresp), .s_axi_rvalid(rvalid), .s_axi_rready(1'b1));
  always #1 clk = !clk;
  initial begin
    @(negedge clk) tvalid = 1;
    #6 tvalid = 0;
    repeat (2) begin
      #10 arvalid = 1;
      #2 arvalid = 0;
      wait (rvalid) @(negedge clk) $display("%0d %0d %0d %0d", word, rresp, photon_valid, busy);
      address = address + 4;
    end
    $finish;
  end
endmodule
"""


def test_the_released_ports_still_serve(folder, tmp_path):
    plan, files = opened(folder / "image")[0].plan, folder / "gateware" / "board0"
    (bench := tmp_path / "bench.v").write_text(RELEASED_BENCH.format(address_bits=plan.address_bits))
    command = ["iverilog", "-g2005", "-sbench", "-o", tmp_path / "bench", "venom_core.v", bench]
    # A port of another width would draw a warning.
    assert subprocess.check_output(command, cwd=files, text=True, stderr=subprocess.STDOUT) == ""
    printed = subprocess.check_output(["vvp", "-n", tmp_path / "bench"], cwd=files, text=True, timeout=300)
    assert printed.splitlines()[:2] == [f"{plan.map_id} 0 0 0", "3 0 0 0"]
