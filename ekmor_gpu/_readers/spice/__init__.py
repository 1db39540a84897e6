"""SPICE netlists: lines become a deck, and its subcircuits are flattened into one table of elements."""
