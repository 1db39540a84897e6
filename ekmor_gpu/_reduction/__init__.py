"""A reduction: `prepared` is the way in, `steps` its course, and `engine` the work that its tasks do."""
