"""A front end that rewrites Spectre's syntax as SPICE, line for line, for the one netlist reader."""
