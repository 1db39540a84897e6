"""Files that list ports."""

import re

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike
from ekmor_gpu._readers.text import read_text


def read_port_list(path: PathLike) -> list[str]:
    """Names between blanks, commas or line ends. A word that starts with # or * starts a comment."""
    text = re.sub(r"(?m)(^|\s)[#*].*", " ", read_text(path).decode())
    names = [name.strip('"') for name in re.findall(r"[^\s,;]+", text)]
    if not any(names):
        raise EkmorError(f"{path} lists no ports. Write one node name a line.")
    return [name for name in names if name]
