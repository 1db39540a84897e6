"""`ekmor delays`: every sink's delay, with crosstalk and with a library's drivers."""
