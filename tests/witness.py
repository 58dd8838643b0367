"""A criterion that spawned workers can import cheaply."""

import os
import threading
from dataclasses import dataclass

from gpubad import criteria


@dataclass(frozen=True)
class Witness:
    """Writes down where and on how many threads each detection runs."""

    log: str
    name = "witness"

    def evaluate(self, context):
        threads = set(context.backend.map(lambda _: threading.get_ident(), range(8)))
        with open(self.log, "a") as file:
            file.write(f"{os.getpid()} {threads == {threading.get_ident()}}\n")
        return criteria.Finding(~context.usable, context.backend.real(context.usable))
