"""`ekmor reduce --each-net`: the models of all nets of a file, in one file."""

from time import perf_counter
from typing import TYPE_CHECKING, Any

from ekmor_gpu._cli.options import refuse_overwriting
from ekmor_gpu._cli.output import Line, note_lines, show, show_failures, warn
from ekmor_gpu._errors import EkmorError, counted
from ekmor_gpu._files import check_writable

if TYPE_CHECKING:
    from ekmor_gpu._nets.collection import NetModels

_TAKEN = (
    *("tol", "band", "couplings_db", "backend", "scheduler", "progress", "crosstalk"),
    *("nets", "corner", "params", "scale"),
)
_DEFAULTS = {"method": "auto", "mode": "auto", "solver": "auto", "measure": "auto", "compress": True}


def reduce_each_net(input: str, output: str, options: dict[str, Any], writing: dict[str, Any], as_json: bool) -> int:
    import ekmor_gpu as ek
    from ekmor_gpu._export.formats import nets_format_of

    start = perf_counter()
    for name, value in options.items():
        if name not in _TAKEN and value != _DEFAULTS.get(name):
            flag = "--no-compress" if name == "compress" else f"--{name.replace('_', '-')}"
            raise EkmorError(f"{flag} does not apply with --each-net. Leave it out, or give a folder as the output.")
    nets_format_of(output, writing.get("format"))
    check_writable(output)
    refuse_overwriting([input], output)
    nets = ek.reduce_nets(input, **{name: options[name] for name in _TAKEN if name in options})
    if not nets:
        raise EkmorError(" ".join(list(nets.failures.values())[:3]))
    ek.export(nets, output, **writing)
    show_failures(nets.failures.values())
    facts, lines = describe_nets(nets)
    seconds = perf_counter() - start
    lines += [("time", f"{seconds:.2f} s, {len(nets) / seconds:,.0f} nets a second"), ("wrote", output)]
    show({"input": input, "output": output, "seconds": seconds, **facts}, lines, as_json)
    if facts["not_converged"]:
        warn(f"The tolerance was not reached in {counted(facts['not_converged'], 'net')}. Their reports say why.")
    return 2 if nets.failures else int(facts["not_converged"] > 0)


def describe_nets(nets: "NetModels") -> tuple[dict[str, Any], list[Line]]:
    general, doubts = nets._catalogue.general, nets._doubts
    facts = {
        "reduced": len(nets),
        "failed": len(nets.failures),
        "not_converged": sum(not model.report.converged for model in general.values()),
        "general": len(general),
        "pins": len(nets.pin_ports),
        "poles": len(nets.poles),
        "tol": nets.tol,
        "band": nets.band,
        "error": float(nets.errors.max(initial=0)),
        "guessed_drivers": len(doubts["no_driver"]) + len(doubts["several_drivers"]),
        "open_pins": len(doubts["open_pins"]),
        "failures": nets.failures,
        "notes": nets.notes,
    }
    bounded = f"a proved bound for {counted(len(nets) - len(general), 'RC net')}"
    lines = [
        ("nets", f"{len(nets):,} with {facts['pins']:,} pins and {facts['poles']:,} poles; {facts['failed']} failed"),
        ("band", "{:g} to {:g} Hz".format(*nets.band)),
        ("error", f"{facts['error']:.2g} under any passive load, for a tolerance of {nets.tol:g} ({bounded})"),
        *note_lines(nets.notes),
    ]
    return facts, lines
