"""A reduction. `prepared` is the way in, `plan` its course, `engine` does its tasks, and `reporting` judges them."""
