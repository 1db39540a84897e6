"""Shrinking the parasitics of a netlist in place. The formats meet the method in `Network` and `Shrunk`."""
