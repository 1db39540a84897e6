"""`ekmor bench`: the paper's table and the default job, on every back end that works here."""
