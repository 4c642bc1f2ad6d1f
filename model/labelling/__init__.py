"""From unlabelled data to labelled pulses: a stream's trigger, and the lines of a mixed run."""
