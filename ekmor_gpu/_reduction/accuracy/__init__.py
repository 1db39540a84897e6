"""Error control: where to look, growing until the tolerance holds, truncating, and the verdict.

Nothing here knows of devices or clusters.
"""
