"""The VENOM network: its weights, its losses, and the two backends that run it."""
