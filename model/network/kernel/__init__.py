"""The paper's network as one compiled forward and backward pass for a CPU core.

`lanes` gives Numba a vector of 16 floats, `functions` builds the elementary functions and products on it,
`storage` lays out memory, `backbone` and `head` are the network, and `fused` runs it over a batch.
"""
