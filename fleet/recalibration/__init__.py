"""Recalibrating a cooldown: plan, train on the workers, gate and commit."""
