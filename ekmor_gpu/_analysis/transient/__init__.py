"""`ekmor tran`: a netlist's own sources and initial conditions, through a reduced model."""
