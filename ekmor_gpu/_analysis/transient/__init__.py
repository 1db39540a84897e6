"""Transient analysis: the waveforms that a netlist's own sources and initial conditions cause."""
