"""Photons on each other's tails: how a resonator responds to them, and how they are found and measured."""
