"""From deployed models to a fixed-point image: the units, what each channel loses, and the golden vectors."""
