"""`ekmor doctor`."""

import click

from ekmor_gpu._cli.options import json_option
from ekmor_gpu._cli.output import show


@click.command()
@json_option
def doctor(as_json: bool) -> None:
    """Show the machine, the libraries, and a self-test of each back end and solver."""
    from ekmor_gpu._backends.self_test import all_self_tests, feature_self_tests
    from ekmor_gpu._bench.machine import gpu, hardware, packages
    from ekmor_gpu._nets.checks import nets_self_test

    machine, versions, device = hardware(), packages(), gpu()
    tests = [*all_self_tests(), nets_self_test(), *feature_self_tests()]
    kernels = machine["kernels"] or "not built, so the CPU path is slow. Reinstall with a C++ compiler"
    lines = [
        ("machine", f"{machine['cpu']}, {machine['cores']} cores, {machine['memory_bytes'] / 1e9:.0f} GB"),
        ("kernels", kernels),
        ("packages", ", ".join(f"{name} {version}" for name, version in versions.items())),
        *((name, str(value)) for name, value in device.items()),
        *(("self-test", f"{test['backend']} ({test['solver']}): {test['message']}") for test in tests),
    ]
    show({"machine": machine, "packages": versions, "cuda": device, "self_tests": tests}, lines, as_json)
