"""Transmission lines, and the passive ladders that stand for them in a band."""
