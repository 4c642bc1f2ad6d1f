"""Putting the deployed models to use: predictions, firmware images, and overruling the gate."""
