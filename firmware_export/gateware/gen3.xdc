# UNTRIED: these constraints have never been read by Vivado.
# They are for venom_gen3 by itself. Inside MKIDGen3, the design's own clock takes their place.
create_clock -name aclk -period ${period_ns} [get_ports aclk]
# A margin for the jitter and skew of a clock from an MMCM.
set_clock_uncertainty -setup 0.200 [get_clocks aclk]
