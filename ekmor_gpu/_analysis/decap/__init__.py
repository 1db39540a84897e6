"""`ekmor decap`: the least capacitance that keeps a grid within a limit."""
