"""A hidden folder beside the model, where parts lie from when they are finished until the model's file is next written.

It is how workers are told what to do and hand in what they made, and what lets a killed run resume at its block.
"""

import contextlib
import os
import shutil
from dataclasses import asdict, dataclass
from pathlib import Path

from torch import Tensor

from nerfkiln.core.files import read_bytes, replacing, short_name, write_bytes, write_errors
from nerfkiln.core.options import TrainOptions
from nerfkiln.core.validation import structure
from nerfkiln.interface import Header, State
from nerfkiln.model.files import blaming, read_model_file, write_model_file
from nerfkiln.training.blocks.jobs import Job

_MOST_MESSAGE_BYTES = 1 << 16


@dataclass(frozen=True)
class Order:
    """What all the jobs of a run have in common."""

    dataset: str  # its main file
    model: str  # the file with the parts that jobs begin as
    options: TrainOptions  # with the budget of a job whose share is 1
    jobs: list[Job]


class Journal:
    """`run` is a digest of what the run does. Files of other runs may lie in the folder, and count for nothing."""

    def __init__(self, folder: Path, run: str) -> None:
        self.folder, self.run = folder, run
        self.taken: set[str] = set()  # the jobs whose parts this process has taken in, and may since have removed

    @staticmethod
    def beside(model: Path, run: str) -> "Journal":
        return Journal(model.absolute().with_name(f".{short_name(model).name}.blocks"), run)

    def part(self, name: str) -> Path:
        """It is there once that job is done."""
        return self.folder / f"{self.run}.{name}.part"

    def is_done(self, name: str) -> bool:
        return name in self.taken or self.part(name).exists()

    def hand_in(self, name: str, content: bytes) -> None:
        with replacing(self.part(name)) as scratch, scratch.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())

    def refuse(self, name: str, reason: str) -> None:
        write_bytes(self._refusal(name), reason.encode(errors="replace"))

    def refusal(self, name: str) -> str | None:
        """Why a worker could not do that job. It is told once."""
        if not (path := self._refusal(name)).exists():
            return None
        reason = read_bytes(path, _MOST_MESSAGE_BYTES).decode(errors="replace")
        path.unlink()
        return reason

    def write_order(self, order: Order, header: Header, shared: dict[str, Tensor]) -> None:
        """As a model's file that has no parts, which holds a header and checks it."""
        write_model_file(self._order, header, State({"order": asdict(order)}, shared))

    def read_order(self) -> tuple[Order, Header, dict[str, Tensor]]:
        file = read_model_file(self._order)
        with blaming(self._order):
            return structure(Order, file.state.fields["order"]), file.header, file.state.tensors

    def begin(self) -> None:
        """Drop what other runs left."""
        with write_errors(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            for path in self.folder.iterdir():
                if path.is_file() and not (path.name.startswith(f"{self.run}.") and path.suffix == ".part"):
                    path.unlink()

    def tidy(self) -> None:
        """Remove it, unless it holds a part."""
        with contextlib.suppress(OSError):
            if not any(self.folder.glob(f"{self.run}.*.part")):
                shutil.rmtree(self.folder)

    @property
    def _order(self) -> Path:
        return self.folder / f"{self.run}.order"

    def _refusal(self, name: str) -> Path:
        return self.folder / f"{self.run}.{name}.refusal"
