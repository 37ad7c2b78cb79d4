"""Keeping compiled programs between processes."""

import os
from pathlib import Path

from .._results import warn
from .._runtime import disk
from .arguments import read_count


def enable_cache(
    folder: str | os.PathLike[str] | None = None, *, max_bytes: int = 500_000_000
) -> Path:
    """From now on, eager calls keep their compiled programs on disk, and look there first.

    A program is reused for new data of the same shapes, and never after a change of the functions'
    structure, of JAX or of this package. Processes can share a folder, and it is safe to delete.

    Args:
        folder: by default `snee-jax` in `$XDG_CACHE_HOME` or `~/.cache`. Its files are code that
            will be run, so a folder that others can write to gets a warning and is not used.
        max_bytes: past this size, the programs used longest ago are deleted.

    Returns:
        The folder.

    Examples:
        >>> import snee_jax as snee
        >>> snee.enable_cache().name
        'snee-jax'
    """
    max_bytes = read_count(max_bytes, "max_bytes")
    if folder is None:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snee-jax")
    folder = Path(folder).expanduser().absolute()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not disk.is_private(folder):
        warn(
            f"Other users can write to {folder}, so no programs are kept there or read from it. "
            "Choose a folder of your own, or run `chmod go-w` on this one."
        )
    disk.cache = disk.Cache(folder, max_bytes)
    return folder
