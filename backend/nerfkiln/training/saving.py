"""Where a run saves: one job to a model, and an earlier model stays until the new one is finished."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from nerfkiln.compute.runtime import Say, log_warning
from nerfkiln.core.errors import WriteError
from nerfkiln.core.files import check_writable, remove_half_written, short_name
from nerfkiln.core.outputs import exclusive, free_name
from nerfkiln.training.choice import AnyTrainer

UNFINISHED = "unfinished"  # in the name of a new run's file, beside the model that it is to replace


@contextlib.contextmanager
def locked(path: Path, say: Say = log_warning) -> Iterator[None]:
    check_writable(path)
    refusal = f"Another job is training {path}. Wait for it, stop it, or choose another output."
    with exclusive(path.with_name(f".{short_name(path).name}.lock"), refusal, say):
        remove_half_written(path, older_than=0)
        yield


class ModelOutput:
    """With `spare_earlier`, a model that is already at `path` is not touched before the run has finished."""

    def __init__(self, path: Path, spare_earlier: bool, say: Say) -> None:
        self._say = say
        self._path = path
        is_taken = spare_earlier and path.exists() and path.stat().st_size > 0
        self.meanwhile = free_name(path, UNFINISHED) if is_taken else path
        self._has_saved = False
        remove_half_written(self.meanwhile, older_than=0)

    def save_midway(self, trainer: AnyTrainer) -> None:
        """A full disk or a held file may be free by the next time, so it ends no run."""
        try:
            trainer.save(self.meanwhile)
            self._has_saved = True
        except WriteError as error:
            self._say(f"Warning: training goes on unsaved. {error}")

    def save_last(self, trainer: AnyTrainer) -> Path:
        """Returns where. If that file cannot be replaced, as when a program holds it, the run is saved beside it."""
        path = self._path if trainer.done else self.meanwhile
        try:
            trainer.save(path)
        except WriteError as error:
            rescue = free_name(self._path, "new")
            try:
                trainer.save(rescue)
            except WriteError:
                raise error from None
            raise WriteError(f"{error} This run is saved as {rescue}.") from error
        if self._has_saved and path != self.meanwhile:
            with contextlib.suppress(OSError):
                self.meanwhile.unlink()
        return path
