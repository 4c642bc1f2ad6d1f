// The core with its plain ports: photons of 192 bits, and no reset.
module venom_core (
    input clk,
    input [${beat_bits} - 1:0] s_axis_tdata,
    input [11:0] s_axis_tuser,
    input s_axis_tlast,
    input s_axis_tvalid,
    input hold,
    output [191:0] m_axis_tdata,
    output m_axis_tvalid,
    input m_axis_tready,
${bus_ports},
    output busy
);
  venom_logic core (
      .clk(clk),
      .reset(1'b0),
      .s_axis_tdata(s_axis_tdata),
      .s_axis_tuser(s_axis_tuser),
      .s_axis_tlast(s_axis_tlast),
      .s_axis_tvalid(s_axis_tvalid),
      .hold(hold),
      .m_axis_tdata(m_axis_tdata),
      .m_axis_tvalid(m_axis_tvalid),
      .m_axis_tready(m_axis_tready),
${bus_connections},
      .busy(busy)
  );
endmodule
