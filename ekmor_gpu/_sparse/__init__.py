"""Grid models that are sparse networks of positive R, L and C. `topology` proposes one, and `fitting` tunes it."""
