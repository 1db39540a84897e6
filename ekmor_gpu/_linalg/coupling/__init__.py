"""Dense mutual inductance, as a field solver writes it: found in a sparse pencil, and factored as dense."""
