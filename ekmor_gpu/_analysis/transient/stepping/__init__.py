"""Stepping a circuit, or a model of it, in time."""
