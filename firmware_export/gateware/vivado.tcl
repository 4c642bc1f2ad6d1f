# UNTRIED: this script was written from Vivado's manuals, and has never been run in Vivado.
#
# It places and routes venom_gen3 by itself, to show whether it fits the part and meets its clock:
#
#     vivado -mode batch -source vivado.tcl -tclargs [PART [RECORD_BITS]]
#
# The reports go to the folder vivado in the working directory. The exit status is 1 if timing is not met.

set part [expr {$argc > 0 ? [lindex $argv 0] : "xczu48dr-ffvg1517-2-e"}]
set record_bits [expr {$argc > 1 ? [lindex $argv 1] : 128}]
set sources [file dirname [file normalize [info script]]]
file mkdir vivado

read_verilog [list [file join $sources venom_core.v] [file join $sources venom_gen3.v]]
read_mem [glob -directory $sources *.mem]
read_xdc -mode out_of_context [list [file join $sources venom_gen3.xdc]]
synth_design -top venom_gen3 -part $part -mode out_of_context -generic RECORD_BITS=$record_bits
opt_design
place_design
phys_opt_design
route_design

report_utilization -file vivado/utilization.txt
report_timing_summary -max_paths 20 -file vivado/timing.txt
write_checkpoint -force vivado/venom_gen3.dcp

set slack [get_property SLACK [get_timing_paths -setup -max_paths 1]]
puts "The worst setup slack is $slack ns."
exit [expr {$slack < 0}]
