"""The Krylov subspaces of each method, and projection on them. Nothing here knows of tolerances or tasks."""
