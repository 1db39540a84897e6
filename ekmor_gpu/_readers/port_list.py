"""Files that list ports."""

import re

from ekmor_gpu._errors import EkmorError
from ekmor_gpu._files import PathLike
from ekmor_gpu._readers.text import read_text


def read_port_list(path: PathLike) -> list[str]:
    """Names between blanks, commas or line ends. A word that starts with # or * starts a comment.

    A line `name = pattern pattern ...` is one port, which ties together all the nodes that match.
    """
    names = []
    for line in read_text(path).decode().split("\n"):
        if group := re.match(r'\s*"?([^\s,;=#*"]+)"?\s*=(.*)', line):
            patterns = re.findall(r'[^\s,;"]+', re.sub(r"(^|\s)#.*", "", group[2]))
            names.append(f"{group[1]}={' '.join(patterns)}")
        else:
            names += [name.strip('"') for name in re.findall(r"[^\s,;]+", re.sub(r"(^|\s)[#*].*", " ", line))]
    if not any(names):
        raise EkmorError(f"{path} lists no ports. Write one node name a line.")
    return [name for name in names if name]
