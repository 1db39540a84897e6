"""A chip's nets at once. `flat` holds their models, `launch` runs the kernels, and `collection` is what users get."""
