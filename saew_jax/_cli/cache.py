"""Keeping compiled programs between runs of the command, in JAX's persistent cache."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

# How JAX's warnings about its cache begin.
_TROUBLE = "Error reading persistent compilation cache", "Error writing persistent compilation cache"


@contextlib.contextmanager
def kept(wanted: bool) -> Iterator[None]:
    """A cache that the user has set up for JAX is left as it is. One that cannot be used only costs time."""
    folder = _folder() if wanted and not os.environ.get("SAEW_NO_CACHE") else None
    if folder is None or jax.config.values["jax_compilation_cache_dir"]:
        yield
        return
    options = {"jax_compilation_cache_dir": str(folder), "jax_persistent_cache_min_compile_time_secs": 0.0}
    before = {name: jax.config.values[name] for name in options}
    _configure(options)
    try:
        with _emptied_on_trouble(folder):
            yield
    finally:
        _configure(before)


def _folder() -> Path | None:
    """Whoever can write there can run code as this user, so it must be theirs alone."""
    try:
        folder = platformdirs.user_cache_path("saew-jax", appauthor=False)
        folder.mkdir(0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    is_private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if is_private else None


def _configure(options: dict[str, object]) -> None:
    for name, value in options.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextlib.contextmanager
def _emptied_on_trouble(folder: Path) -> Iterator[None]:
    """JAX never replaces an entry that an interruption or a full disk cut short."""
    with warnings.catch_warnings():
        show = warnings.showwarning

        def watch(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> None:
            if not str(message).startswith(_TROUBLE):
                return show(message, category, filename, lineno)
            for entry in folder.glob("*-cache"):
                with contextlib.suppress(OSError):
                    entry.unlink()

        warnings.showwarning = watch  # type: ignore[assignment]
        yield
