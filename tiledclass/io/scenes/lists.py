"""The scenes of a batch."""

import os
from collections.abc import Sequence
from pathlib import Path

from tiledclass.errors import InputError
from tiledclass.io.files import expand, read_text
from tiledclass.io.remote import identity
from tiledclass.io.scenes.products import is_metadata
from tiledclass.spec import absolute, is_address

LIST_FILES = (".txt", ".lst", ".list")
MAX_LIST_BYTES = 16 * 2**20


def find_scenes(entries: Sequence[str]) -> list[str]:
    """Each path, each match of a glob, and each line of a list file is one scene."""
    scenes: list[str] = []
    for entry in entries:
        patterns = [entry]
        if entry.lower().endswith(LIST_FILES) and not is_metadata(entry):
            lines = [line.strip().strip('"') for line in read_text(entry, "list of scenes", MAX_LIST_BYTES).split("\n")]
            try:
                patterns = [absolute(line, Path(entry).parent) for line in lines if line and not line.startswith("#")]
            except ValueError:
                raise InputError(f"{entry} is not a list of scenes. Write one path on each line.") from None
            if not patterns:
                raise InputError(f"{entry} lists no scene. Write one path on each line.")
        scenes += [match for pattern in patterns for match in expand(pattern)]
    # A link is the scene that it leads to.
    places = [identity(scene) if is_address(scene) else os.path.realpath(scene) for scene in scenes]
    first = dict(zip(places[::-1], scenes[::-1], strict=True))
    return [first[place] for place in dict.fromkeys(places)]


def batch_paths(entries: Sequence[str]) -> list[str]:
    """All that a batch names, as far as it exists yet."""
    try:
        return [*entries, *find_scenes(entries)]
    except InputError:
        return list(entries)
