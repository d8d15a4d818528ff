"""`demo`: a copy of the bundled sample, ready to run."""

from importlib import resources
from pathlib import Path

from tiledclass.errors import InputError
from tiledclass.io.files import write_file
from tiledclass.io.stores.folder import OutputFolder

SAMPLE_FILES = ("scene.tif", "labels.geojson", "recipe.yaml", "CREDITS.md")


def write_demo(folder: Path) -> Path:
    """Gives the recipe. The demo's own recipe and labels may have been edited; any other file in the way is refused."""
    OutputFolder(folder).check([])
    sample = {name: (resources.files("tiledclass") / "sample" / name).read_bytes() for name in SAMPLE_FILES}
    ours = {name for name in sample if (folder / name).is_file() and (folder / name).read_bytes() == sample[name]}
    for name in sample:
        if (folder / name).exists() and name not in ours and "scene.tif" not in ours:
            raise InputError(f"{folder / name} exists and is not the demo's. Give the demo a folder of its own.")
    for name, content in sample.items():
        if not (folder / name).exists():
            write_file(folder / name, content)
    return folder / "recipe.yaml"
