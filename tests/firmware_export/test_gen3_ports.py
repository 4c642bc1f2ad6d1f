"""The hand-written Verilog round the core in Icarus, and the reading of its records."""

import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from core_records import packed
from venom_fleet.firmware_export.fixed.core import CorePlan, CoreSize
from venom_fleet.firmware_export.fixed.core_records import gen3_misfit, unpacked
from venom_fleet.firmware_export.fixed.model import OUTPUT
from venom_fleet.model.flags import PhotonFlag
from venom_fleet.model.network.weights import VENOM

pytest.importorskip("amaranth")
from venom_fleet.firmware_export.gateware.shells import filled

OFFSET, PACKET_RECORDS, PACKET_CLOCKS = 2**44 - 1000, 7, 60

# Photons come in bursts, and the writer is ready at random.
BENCH = """
module bench;
  reg clk = 0, offered = 0, tready = 0, stalled = 0;
  reg [191:0] photons[0:{count} - 1];
  reg [{bits}:0] shown;
  integer next = 0, clock = 0;
  wire [{bits} - 1:0] tdata;
  wire taken, tlast, tvalid;
  venom_records #({bits}, {records}, {clocks}) records (
      clk, 1'b0, 44'd{offset}, photons[next], offered, taken, tdata, tlast, tvalid, tready);
  initial $readmemh("photons.mem", photons);
  always #1 clk = !clk;
  always @(posedge clk) begin
    clock <= clock + 1;
    tready <= $random;
    if (offered && taken) {{offered, next}} <= {{1'b0, next + 32'd1}};
    else if (next < {count} && clock % 400 < 250) offered <= 1;
    {{stalled, shown}} <= {{tvalid && !tready, tlast, tdata}};
    if (stalled && {{tvalid, tlast, tdata}} !== {{1'b1, shown}}) $display("changed while it waited");
    if (tvalid && tready) $display("%0d %0d %0d", clock, tlast, tdata);
    if (clock == 20 * {count}) $finish;
  end
endmodule
"""


@pytest.fixture
def plan(deployed):
    geometry = replace(deployed.estimator.front_end.geometry, sample_rate_hz=1e6)
    return CorePlan(geometry, VENOM, CoreSize(2048, 8, 5, 4, 256e6))


@pytest.fixture
def photons():
    rng, rows = np.random.default_rng(0), np.zeros(300, OUTPUT)
    ranges = {"sample": (0, 2**46), "energy": (-(2**17), 2**19 + 2**16), "sigma": (0, 70_000)}
    ranges |= {"late": (-(2**15), 2**15), "late_sigma": (0, 18_000), "channel": (0, 2048), "photons": (1, 3)}
    for name, (low, high) in ranges.items():
        rows[name] = rng.integers(low, high, len(rows))
    rows["flag"] = rng.choice([0, 0, 0, 0, 6, 48, *(1 << np.arange(8))], len(rows))
    rows["energy"][:4] = -(2**19) - 1, -(2**19), 2**19 - 1, 2**19
    return rows


@pytest.mark.parametrize("bits", [64, 128])
def test_every_photon_is_packed_in_order_and_every_packet_ends(plan, photons, bits, tmp_path):
    sizes = {"records": PACKET_RECORDS, "clocks": PACKET_CLOCKS, "offset": OFFSET}
    (tmp_path / "bench.v").write_text(
        filled("gen3.v", plan) + BENCH.format(bits=bits, count=len(photons), **sizes)
    )
    (tmp_path / "photons.mem").write_text("\n".join(row.tobytes()[::-1].hex() for row in photons))
    subprocess.run(["iverilog", "-g2005", "-sbench", "-obench", "bench.v"], cwd=tmp_path, check=True)
    printed = subprocess.check_output(["vvp", "-n", "bench"], cwd=tmp_path, text=True).splitlines()
    clock, last, words = zip(
        *(map(int, line.split()) for line in printed if "$finish" not in line), strict=True
    )

    photons["sample"] += OFFSET
    assert b"".join(word.to_bytes(bits // 8, "little") for word in words) == packed(photons, bits).tobytes()
    ends = np.flatnonzero(last)
    lengths = np.diff(ends, prepend=-1)
    assert last[-1] and lengths.max() == PACKET_RECORDS > lengths.min()
    assert np.max(np.take(clock, ends) - np.take(clock, ends - lengths + 1)) < PACKET_CLOCKS + 15


@pytest.mark.parametrize(("bits", "step"), [(64, 2**7), (128, 2**4)])
def test_a_record_is_read_to_half_a_step_and_flag_0_is_never_a_clipped_value(photons, bits, step):
    found, given = unpacked(packed(photons, bits)), np.repeat(photons, photons["photons"])
    assert found["channel"].tolist() == given["channel"].tolist()
    assert found["sample"].tolist() == (given["sample"] % 2 ** (36 if bits == 64 else 44)).tolist()
    fits = (given["energy"] >= -(2**19)) & (given["energy"] < 2**19) & (given["sigma"] < 2**16)
    errors = (found["energy"] - given["energy"])[fits]
    assert np.abs(errors).max() <= step / 2 and abs(errors.mean()) < step / 10
    assert (found["flag"] == 0).tolist() == (fits & (given["flag"] == 0)).tolist()
    if bits == 128:
        for name in ("sigma", "late", "flag"):
            assert found[name][fits].tolist() == given[name][fits].tolist()
        assert found["late_sigma"].tolist() == np.minimum(given["late_sigma"], 2**14 - 1).tolist()
    else:
        assert set(found["flag"][given["flag"] == 48].tolist()) == {PhotonFlag.OPERATING_POINT}


def ports(verilog):
    declared = re.findall(
        r"^ +(input|output) (?:\[(.*):0\] )?(\w+)", verilog.partition("\n);")[0], re.MULTILINE
    )
    return {name: (way, eval(top or "0", {"RECORD_BITS": 128}) + 1) for way, top, name in declared}


def test_a_full_board_has_gen3s_widths_and_any_other_core_is_named(plan):
    found = ports(filled("gen3.v", plan))
    assert [found[f"s_axis_{name}"] for name in ("tdata", "tuser")] == [("input", 256), ("input", 8)]
    assert gen3_misfit(plan) is None
    assert "2 MS/s" in gen3_misfit(replace(plan, geometry=replace(plan.geometry, sample_rate_hz=2e6)))
    assert "16 channels a beat" in gen3_misfit(replace(plan, size=replace(plan.size, beat=16)))
