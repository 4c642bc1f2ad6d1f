// The core with the ports of MKIDGen3. It needs venom_core.v beside it, and has never run on a board.
module venom_gen3 #(
    parameter RECORD_BITS = 128,  // 64 for the photon writer of 2025, and 128 for that of 2026
    parameter PACKET_RECORDS = 256,  // the most records up to a TLAST
    parameter PACKET_CLOCKS = ${millisecond}  // the longest that a packet stays open
) (
    (* X_INTERFACE_PARAMETER = "ASSOCIATED_BUSIF s_axis:m_axis:s_axi, ASSOCIATED_RESET aresetn" *)
    input aclk,
    input aresetn,
    input [${beat_bits} - 1:0] s_axis_tdata,
    input [${group_bits} - 1:0] s_axis_tuser,
    input s_axis_tlast,
    input s_axis_tvalid,
    input hold,
    input [43:0] time_now,  // the board's count of frames
    input time_valid,
    output [RECORD_BITS - 1:0] m_axis_tdata,
    output m_axis_tlast,
    output m_axis_tvalid,
    input m_axis_tready,
${bus_ports},
    output [191:0] photon,  // unrounded, as venom_core gives it
    output photon_taken,
    output busy
);
  // The core dates a photon by its own count of frames, which this repeats.
  reg [43:0] frames = 0, offset = 0;
  always @(posedge aclk) begin
    if (s_axis_tvalid && s_axis_tlast) frames <= frames + 1;
    if (s_axis_tvalid && s_axis_tuser == 0 && time_valid) offset <= time_now - frames;
  end

  wire photon_valid, photon_ready;
  wire [11:0] group = s_axis_tuser;
  assign photon_taken = photon_valid && photon_ready;
  venom_logic core (
      .clk(aclk),
      .reset(!aresetn),
      .s_axis_tdata(s_axis_tdata),
      .s_axis_tuser(group),
      .s_axis_tlast(s_axis_tlast),
      .s_axis_tvalid(s_axis_tvalid),
      .hold(hold),
      .m_axis_tdata(photon),
      .m_axis_tvalid(photon_valid),
      .m_axis_tready(photon_ready),
${bus_connections},
      .busy(busy)
  );
  venom_records #(RECORD_BITS, PACKET_RECORDS, PACKET_CLOCKS) records (
      .clk(aclk),
      .reset(!aresetn),
      .offset(offset),
      .photon(photon),
      .photon_valid(photon_valid),
      .photon_ready(photon_ready),
      .tdata(m_axis_tdata),
      .tlast(m_axis_tlast),
      .tvalid(m_axis_tvalid),
      .tready(m_axis_tready)
  );
endmodule

// Packs photons into records, and records into packets. A record waits here until it is known whether another
// follows it in the same packet.
module venom_records #(
    parameter RECORD_BITS = 128,
    parameter PACKET_RECORDS = 256,
    parameter PACKET_CLOCKS = 256000
) (
    input clk,
    input reset,
    input [43:0] offset,
    input [191:0] photon,
    input photon_valid,
    output photon_ready,
    output reg [RECORD_BITS - 1:0] tdata = 0,
    output reg tlast = 0,
    output reg tvalid = 0,
    input tready
);
  reg [191:0] held = 0;
  reg [1:0] copies = 0;  // of `held` that are still to go: two photons on one edge give two records
  wire [43:0] moment = held[43:0] + offset;
  wire [31:0] energy = held[95:64], sigma = held[127:96];
  wire [15:0] late = held[143:128], late_sigma = held[159:144], channel = held[175:160];

  wire energy_fits = &energy[31:19] || !(|energy[31:19]), sigma_fits = sigma[31:16] == 0;
  wire [15:0] height = energy_fits ? energy[19:4] : {energy[31], {15{!energy[31]}}};
  wire [7:0] flags = held[183:176] | {!(energy_fits && sigma_fits), 7'd0};
  // Three bits name seven flags, so an overflow goes by the number of a saturated input.
  wire [2:0] lowest_flag = flags[0] ? 1 : flags[1] ? 2 : flags[2] ? 3 : flags[3] ? 4 : flags[4] ? 5
      : flags[5] ? 6 : flags[6] ? 7 : flags[7] ? 3 : 0;
  wire [63:0] short_record = {moment[35:0], channel[11:0], height[15:3], lowest_flag};
  wire [127:0] long_record = {
    1'b0,
    late_sigma[15:14] == 0 ? late_sigma[13:0] : 14'h3fff,
    late,
    flags,
    2'b0,
    channel[10:0],
    moment,
    sigma_fits ? sigma[15:0] : 16'hffff,
    height
  };

  reg [$$clog2(PACKET_RECORDS + 1) - 1:0] sent = 0;
  reg [$$clog2(PACKET_CLOCKS + 1) - 1:0] age = 0;
  wire old = age == PACKET_CLOCKS, last = old || sent == PACKET_RECORDS - 1;
  wire sends = copies != 0 && !tvalid && (last || copies > 1 || photon_valid);
  assign photon_ready = copies == 0;

  always @(posedge clk) begin
    if (photon_ready) held <= photon;
    if (photon_ready && photon_valid) copies <= photon[185:184];
    if (copies != 0 && !old) age <= age + 1;
    if (tready) tvalid <= 0;
    if (sends) begin
      tdata <= RECORD_BITS == 64 ? short_record : long_record;
      {tvalid, tlast} <= {1'b1, last};
      copies <= copies - 1;
      sent <= last ? 0 : sent + 1;
      if (last) age <= 0;
    end
    if (reset) {copies, tvalid, sent, age} <= 0;
  end
endmodule
