"""Reading the catalog for people: status, history, listings, and which board reads which resonator."""
