"""Delays, slews and glitches of RC nets, from their responses at a few frequencies."""
