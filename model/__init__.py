"""One resonator's science: arrays in, arrays out. The packages, in the order of the method:

labelling        finds the pulses of a stream, and the lines of a mixed run
front_end        cuts records to the windows that the network reads, and flags them
optimal_filter   the estimator that every network is measured against
generator        synthetic pulses at any energy, from the statistics of the measured ones
network          VENOM, as a fused kernel and in PyTorch
training         fits the network to the generator's pulses
crowding         photons on each other's tails: the response, a front end and synthetic streams
following        maps a drifting detector's samples back to its calibration's operating point
measuring        lists the photons of a stream or of records, with any estimator: start at `measuring.meter`
calibration      all of those in turn, with the scores: start at `calibration.calibrate`
"""
