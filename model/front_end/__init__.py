"""From raw records to the windows that the network reads, and the flags of those that it should not."""
