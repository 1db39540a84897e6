"""Tasks, and running them in threads, on Dask, and from a checkpoint, within memory. No mathematics is here."""
