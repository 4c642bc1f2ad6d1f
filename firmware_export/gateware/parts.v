// One write port, with an enable for each PART bits, and one read port, which answers two clocks later.
// Nothing relies on what is read from a row while it is being written.
module venom_memory #(
    parameter WIDTH = 32,
    parameter PART = 32,
    parameter DEPTH = 2,
    parameter STYLE = "block",
    parameter FILE = ""
) (
    input clk,
    input [(WIDTH + PART - 1) / PART - 1:0] write_parts,
    input [$clog2(DEPTH > 1 ? DEPTH : 2) - 1:0] write_row,
    input [WIDTH - 1:0] write_data,
    input [$clog2(DEPTH > 1 ? DEPTH : 2) - 1:0] read_row,
    output reg [WIDTH - 1:0] read_data = 0
);
  (* ram_style = STYLE, no_rw_check *) reg [WIDTH - 1:0] rows[0:DEPTH - 1];
  reg [WIDTH - 1:0] found;

  genvar first;
  generate
    if (FILE != "") begin : loaded
      initial $readmemh(FILE, rows);
    end else begin : blank
`ifndef SYNTHESIS
      // A chip's memories start as zeros.
      integer row;
      initial for (row = 0; row < DEPTH; row = row + 1) rows[row] = 0;
`endif
    end
    for (first = 0; first < WIDTH; first = first + PART) begin : part
      localparam BITS = WIDTH - first < PART ? WIDTH - first : PART;
      always @(posedge clk) if (write_parts[first/PART]) rows[write_row][first+:BITS] <= write_data[first+:BITS];
    end
  endgenerate

  always @(posedge clk) begin
    found <= rows[read_row];
    read_data <= found;
  end
endmodule

// A value CLOCKS later, for CLOCKS > 2. A wide one goes round a memory, which takes half the LUTs that shift
// registers would.
module venom_delay #(
    parameter WIDTH = 1,
    parameter CLOCKS = 3,
    parameter IN_MEMORY = 0
) (
    input clk,
    input [WIDTH - 1:0] now,
    output reg [WIDTH - 1:0] later = 0
);
  generate
    if (IN_MEMORY) begin : circling
      (* ram_style = "distributed" *) reg [WIDTH - 1:0] held[0:CLOCKS - 2];
      reg [$clog2(CLOCKS - 1) - 1:0] place = 0;
      integer row;
      initial for (row = 0; row < CLOCKS - 1; row = row + 1) held[row] = 0;
      always @(posedge clk) begin
        later <= held[place];
        held[place] <= now;
        place <= place == CLOCKS - 2 ? 0 : place + 1;
      end
    end else begin : shifting
      reg [WIDTH * (CLOCKS - 1) - 1:0] held = 0;
      always @(posedge clk) {later, held} <= {held, now};
    end
  endgenerate
endmodule
