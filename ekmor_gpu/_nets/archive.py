"""The file of a chip's nets: an .npz without pickles."""

import io
import json
import os
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike, atomic_write
from ekmor_gpu._model.archive import DAMAGE, NETS_KEY, holds_array
from ekmor_gpu._model.model import model_from_stream
from ekmor_gpu._nets.arrays import sound_nets
from ekmor_gpu._nets.catalogue import Catalogue
from ekmor_gpu._nets.checks import checked_arrays
from ekmor_gpu._nets.delays.chip import Chip
from ekmor_gpu._nets.flat import DTYPES, NETWORK_DTYPES, FlatModels
from ekmor_gpu._nets.kept import kept_networks
from ekmor_gpu._system.frequencies import checked_band

NETS_VERSION = 2


def write_nets(
    path: PathLike, models: FlatModels, catalogue: Catalogue, facts: dict[str, Any], chip: Chip | None
) -> None:
    header = facts | {"net_notes": catalogue.notes, "failures": catalogue.failures}
    texts = {"header": json.dumps(header).encode(), "names": catalogue.names, "pin_names": catalogue.pin_names}
    for net, model in catalogue.general.items():
        model._write(content := io.BytesIO())
        texts[f"general_{net}"] = content.getvalue()
    arrays = {field.name: getattr(models, field.name) for field in fields(models)}
    arrays |= {name: np.frombuffer(text, np.uint8) for name, text in texts.items() if text is not None}
    if catalogue.remarks is not None:
        arrays |= {"remarks": catalogue.remarks, "grounded": catalogue.grounded}
    arrays |= chip.saved() if chip else {}
    with atomic_write(path) as stream:
        np.savez(stream, allow_pickle=False, **{NETS_KEY: np.array(NETS_VERSION)}, **arrays)


def holds_nets(path: PathLike) -> bool:
    return holds_array(path, NETS_KEY)


def read_nets(path: PathLike) -> tuple[FlatModels, Catalogue, dict[str, Any], Chip | None]:
    if not os.path.isfile(path):
        raise EkmorError(f"cannot read {path}: there is no such file. Check the name.")
    try:
        with open(path, "rb") as stream, np.lib.npyio.NpzFile(stream) as archive:
            version = int(archive[NETS_KEY])
            if version <= NETS_VERSION:
                return _checked(dict(archive))
    except PermissionError as error:
        raise EkmorError(f"cannot read {path}: {error.strerror}.") from None
    except (*DAMAGE, EkmorError):
        raise EkmorError(
            f"{path} is not a file of nets, or it is damaged. Give an .npz file that `ekmor reduce --each-net` wrote."
        ) from None
    raise EkmorError(
        f"{path} has format version {version}, and this release reads up to {NETS_VERSION}. Upgrade ekmor-gpu."
    )


def _checked(arrays: dict[str, Any]) -> tuple[FlatModels, Catalogue, dict[str, Any], Chip | None]:
    """The kernels trust the counts, so they must agree with the arrays' lengths."""
    facts = json.loads(arrays["header"].tobytes())
    checked_band(facts["band"])
    names, pin_names = (arrays[key].tobytes() if key in arrays else None for key in ("names", "pin_names"))
    catalogue = Catalogue(names, pin_names, arrays.get("remarks"), arrays.get("grounded"))
    catalogue.notes = {int(net): notes for net, notes in facts.pop("net_notes").items()}
    catalogue.failures = dict(facts.pop("failures"))
    for key in (key for key in arrays if key.startswith("general_")):
        catalogue.general[int(key.removeprefix("general_"))] = model_from_stream(io.BytesIO(arrays[key].tobytes()))
    models = FlatModels.without_networks(**{name: arrays[name] for name in DTYPES})
    if arrays[NETS_KEY] > 1:
        models = replace(
            models, **{name: arrays[name].astype(kind, casting="no") for name, kind in NETWORK_DTYPES.items()}
        )
    nets, pins, pairs = len(models.errors), models.pin_offsets[-1], models.pair_offsets[-1]
    lengths = dict.fromkeys(DTYPES, nets) | {"pin_ports": pins, "conductances": pairs, "capacitances": pairs}
    lengths |= {"poles": models.pole_offsets[-1], "residues": models.residue_offsets[-1]}
    if (
        any(arrays[name].dtype != kind or arrays[name].shape != (lengths[name],) for name, kind in DTYPES.items())
        or not _within(models.pole_counts, 2**20)
        or not _within(models.port_counts - 1, np.minimum(models.pin_counts, 2**20))
        or not _within(models.drivers, models.pin_counts)
        or not _within(models.pin_ports, np.repeat(models.port_counts, models.pin_counts))
        or (names is not None and (names.count(b"\n"), (pin_names or b"").count(b"\n")) != (nets, pins))
    ):
        raise ValueError("its arrays differ in size")
    if len(models.resistor_counts) != nets or len(models.capacitor_counts) != nets:
        raise ValueError("its networks differ in number")
    kept, networks = kept_networks(models)
    if len(kept) and not sound_nets(checked_arrays(networks)).all():
        raise ValueError("its networks are not sound")
    return models, catalogue, facts, Chip.of_saved(arrays)


def _within(values: Any, ends: Any) -> bool:
    return bool(((values >= 0) & (values < ends)).all())
