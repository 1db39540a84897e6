"""Transmission lines in time, as waves that take their delay to arrive."""
