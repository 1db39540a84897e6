import importlib
import importlib.util
import os

import pytest


def need(present, reason):
    """What a developer's machine may lack, CI must have."""
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def needed_module(name):
    need(importlib.util.find_spec(name), f"{name} is not installed")
    return importlib.import_module(name)
