"""Error control, which knows nothing of devices or clusters.

`greedy` is the one loop. A surrogate gives a model, an estimator says where that misses the tolerance, and the
surrogate is extended there. `truncation` then keeps the fewest states that still hold.
"""
