"""A chip's nets at once. `entrance` is the way in, `flat` holds the models, and `collection` is what users get."""
