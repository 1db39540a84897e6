"""The ways from a part to its model. `choice` puts them in order, and the first whose model holds is taken.

Each route is a file with `reduce_parts(run, selections)`, which gives the models of each part, or None where it cannot.
"""
