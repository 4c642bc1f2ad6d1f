"""Integer arithmetic that is written once, and then both run as machine code and laid out as a circuit."""
