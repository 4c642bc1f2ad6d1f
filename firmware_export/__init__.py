"""Memory images for the readout firmware: packing, device budgets, files, verification and an emulator."""
