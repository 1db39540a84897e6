"""SPEF (IEEE 1481). `design` reads nets as circuits, and `stream` reads a whole chip's into flat arrays."""
