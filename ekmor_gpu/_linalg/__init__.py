"""Orders, checked factors and threads: the linear algebra that knows nothing of circuits."""
