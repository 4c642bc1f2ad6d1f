"""Icarus Verilog loads the `.mem` files and finds each channel's values by the package's offsets alone."""

import subprocess
from dataclasses import astuple

import numpy as np
from venom_fleet.firmware_export.constants import constant_offsets
from venom_fleet.firmware_export.image import Image
from venom_fleet.firmware_export.memory_map import Region, State
from venom_fleet.model.network.weights import VENOM

BENCH = """
module bench;
  import venom_image_pkg::*;
  {declarations}
  logic [31:0] entry, word;
  int lane, state, slot, weights_slot;

  function automatic logic [31:0] read(int region, int address);
    {selections}
    return 'x;
  endfunction

  function automatic logic [31:0] field(int region, int offset);
    case (region)
      VENOM_REGION_CONSTANTS: return read(region, slot * VENOM_CONSTANTS_RECORD_WORDS + offset);
      VENOM_REGION_ADAPTER: return read(region, slot * VENOM_ADAPTER_RECORD_WORDS + offset);
      VENOM_REGION_TIER1: return read(region, weights_slot * VENOM_TIER1_RECORD_WORDS + offset);
      default: return read(region, weights_slot * VENOM_TIER2_RECORD_WORDS + offset);
    endcase
  endfunction

  task automatic show(int region, int offset, int size, bit int8);
    for (int i = 0; i < size; i++) begin
      word = field(region, offset + (int8 ? i / 4 : i));
      if (int8) $write(" %0d", $signed(word[8 * (i % 4) +: 8]));
      else $write(" %0d", word);
    end
  endtask

  initial begin
    {loads}
    $write("%0d", board[0] == VENOM_MAGIC && board[1] == VENOM_FORMAT_VERSION && board[2] == VENOM_MAP_ID);
    for (int j = 0; j < VENOM_TAPS; j++) $write(" %0d", board[VENOM_TAPS_OFFSET + j]);
    for (int channel = 0; channel < VENOM_CHANNELS; channel++) begin
      lane = channel % VENOM_LANES;
      entry = read(VENOM_REGION_DIRECTORY, channel / VENOM_LANES);
      state = entry >> VENOM_ENTRY_STATE_SHIFT;
      slot = entry & VENOM_ENTRY_SLOT_MASK;
      weights_slot = (entry >> VENOM_ENTRY_WEIGHTS_SLOT_SHIFT) & VENOM_ENTRY_SLOT_MASK;
      $write("\\n%0d", state);
      if (state == VENOM_STATE_ENABLED) begin
        {shows}
      end
    end
  end
endmodule
"""


def bench(memories):
    shows = [
        f"show(VENOM_REGION_CONSTANTS, VENOM_{each.name.upper()}_OFFSET, {each.words}, 0);"
        for each in constant_offsets(2)
    ]
    for tensor in VENOM.tensors:
        name = f"VENOM_{tensor.name.upper()}"
        shows += [f"show({name}_REGION, {name}_SCALE_OFFSET, 1, 0);"] * tensor.int8
        shows.append(f"show({name}_REGION, {name}_OFFSET, {name}_SIZE, {int(tensor.int8)});")
    selections = [
        f"if (region == VENOM_REGION_{m.region.upper()} && {1 if m.lane is None else f'lane == {m.lane}'})"
        f" return {m.name}[address];"
        for m in memories
        if m.region != Region.BOARD
    ]
    return BENCH.format(
        declarations="\n".join(
            f"logic [31:0] {m.name} [0:VENOM_{m.name.upper()}_DEPTH-1];" for m in memories
        ),
        loads="\n".join(f'$readmemh("{m.name}.mem", {m.name});' for m in memories),
        selections="\n".join(selections),
        shows="\n".join(shows),
    )


def bits(values):
    return np.float32(values).ravel().view(np.uint32).tolist()


def halves(values):
    return np.float16(values).ravel().view(np.uint32).tolist()


def expected_values(model):
    estimator, front = model.estimator, model.estimator.front_end
    constants = [front.signals, front.trigger_index, front.gain.real, front.gain.imag]
    constants += [front.offset.real, front.offset.imag, *astuple(model.trigger)]
    constants += [*astuple(estimator.scale)[:-1], *astuple(estimator.screen)]
    values = [value % 2**32 if isinstance(value, int) else bits(value)[0] for value in constants]
    checks = estimator.checks
    values += halves(estimator.scale.table_ev) + bits([checks.quiescent.real, checks.quiescent.imag])
    values += bits([checks.quiescent_limit, checks.noise_rms, checks.noise_limit, *astuple(checks)[-5:]])
    values += halves(checks.shape) + halves([*checks.whitening[np.tril_indices(10)], 0])
    for tensor in VENOM.tensors:
        stored = estimator.weights.tensors[tensor.name]
        values += (
            bits(estimator.weights.scales[tensor.name]) + stored.ravel().tolist()
            if tensor.int8
            else bits(stored)
        )
    return values


def test_icarus_reads_back_every_value_through_the_offsets(sample, deployed, tmp_path):
    [board] = Image.open(sample.folder).manifest.boards
    files, source, program = sample.folder / "board0", tmp_path / "bench.sv", tmp_path / "bench"
    source.write_text(bench([memory for memory in board.memories if not memory.run_time_load_only]))
    subprocess.run(["iverilog", "-g2012", "-o", program, files / "venom_image_pkg.sv", source], check=True)
    # A warning, such as that a file's length is not its memory's depth, would not parse as numbers.
    output = subprocess.check_output(["vvp", program], cwd=files, text=True, stderr=subprocess.STDOUT)
    preamble, *channels = ([int(value) for value in line.split()] for line in output.splitlines())

    assert preamble == [1, *bits(deployed.estimator.front_end.geometry.taps)]
    assert len(channels) == 16
    for channel, (state, *values) in enumerate(channels):
        assignment = sample.assignments.get(channel)
        if assignment is None:
            assert state == State.UNUSED
        elif assignment.deployed is None:
            assert state == State.DISABLED
        elif sample.kind == "spilt" and channel >= 4:
            assert state == State.ENABLED_URAM
        else:
            assert values == expected_values(assignment.deployed.model)
