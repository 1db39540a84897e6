"""Speed, memory and accuracy, measured. Run one as `python -m benchmarks.NAME` from the checkout."""
