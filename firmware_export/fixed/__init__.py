"""The integer model, which is the specification of a fixed-point image and of the core that runs it."""
