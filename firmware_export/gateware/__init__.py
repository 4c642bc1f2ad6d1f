"""The core that runs a fixed-point image, in Amaranth. Only `gateware` and `emulate --rtl` import this."""
