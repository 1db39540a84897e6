"""A reduction by parts. `driver` starts it, `routes` make each part's model, and `reporting` judges the whole."""
