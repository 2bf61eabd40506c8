"""Writing files without risk to the ones that they replace."""

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(*paths: Path) -> Iterator[list[Path]]:
    """Yield a draft for each of `paths`, and move the drafts into place if the block succeeds.

    A path whose draft is not written is removed. If a move fails, the earlier ones are undone.
    """
    targets = [path.resolve() for path in paths]
    for path, target in zip(paths, targets, strict=True):
        if not target.parent.is_dir():
            raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")
        if target.is_dir():
            raise IsADirectoryError(f"{path}: is a folder")
    with contextlib.ExitStack() as stack:
        folders = [
            Path(stack.enter_context(tempfile.TemporaryDirectory(dir=t.parent, prefix=".jaxctrl-")))
            for t in targets
        ]
        drafts = [folder / f"new{t.suffix}" for folder, t in zip(folders, targets, strict=True)]
        yield drafts
        with contextlib.ExitStack() as undo:
            for draft, target in zip(drafts, targets, strict=True):
                if len(targets) > 1 and target.exists():
                    undo.callback(os.replace, shutil.copy2(target, draft.parent / "old"), target)
                elif len(targets) > 1:
                    undo.callback(target.unlink, missing_ok=True)
                _move(draft, target)
            undo.pop_all()


def _move(draft: Path, target: Path) -> None:
    if not draft.exists():
        target.unlink(missing_ok=True)
        return
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)
    os.replace(draft, target)
