"""A circuit as a table of elements, with its names, ports and sources."""
