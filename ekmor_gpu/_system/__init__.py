"""The descriptor system E x' = A x + B u, y = L x + D u: its stamping, its structure and its exact response."""
