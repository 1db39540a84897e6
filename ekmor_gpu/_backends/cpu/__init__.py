"""The `cpu` back end, on the native kernels."""
