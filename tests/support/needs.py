import os

import pytest


def need(present, reason):
    """What a developer's machine may lack, CI must have."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
