"""The paper's network as one compiled forward and backward pass for a CPU core.

`lanes` reaches memory as vectors of 16 floats, `functions` builds elementary functions and products on them,
`storage` lays out memory, `backbone` and `head` are the network, and `fused` runs it over a batch.
"""
