"""The reduced model: its blocks, its file, and its response in frequency and in time."""
