"""One model for a box of values. Each term of E and A is projected alone, so it is passive at any positive values."""
