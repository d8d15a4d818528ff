"""Coverage-guided fuzzing of our own parsers, run by hand: python -m tests.fuzz recipe|table|model [libFuzzer flags]

It needs `pip install atheris`. Any exception but InputError is a fault: add its input to the parser's tests.
"""

import json
import logging
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

ROOT = Path(__file__).parents[1]

# Numba cannot compile instrumented code.
KERNELS = [
    ".".join(path.with_suffix("").relative_to(ROOT).parts)
    for path in ROOT.glob("tiledclass/**/*.py")
    if "numba" in (text := path.read_text(encoding="utf-8")) or "tiledclass.jit" in text
]

with atheris.instrument_imports(include=["tiledclass", "ruamel"], exclude=KERNELS):
    from tiledclass import InputError
    from tiledclass.io.grid import Grid
    from tiledclass.io.labels.opening import open_labels
    from tiledclass.io.settings import LabelSettings
    from tiledclass.io.stores.archive import load_archive, save_archive
    from tiledclass.model import load_model, map_maker
    from tiledclass.recipe.loading import load_recipe

FOLDER = Path(tempfile.mkdtemp(prefix="tiledclass-fuzz-"))
MODELS = sorted((ROOT / "tests/released").glob("*/*/model.npz"))
ARCHIVES = [load_archive(path) for path in MODELS]
TABLES = [
    "x,y,class\n1.5,2,a\n3,4,b\n",
    "title\nLon;Lat;cover\n1,5;2;1\n3;4;2\n",
    'wkt\tclass\n"POLYGON((0 0,5 0,5 5,0 0))"\t7\n',
]


def recipe(data):
    (FOLDER / "recipe.yaml").write_bytes(data)
    load_recipe(FOLDER / "recipe.yaml", {})


def table(data):
    (FOLDER / "labels.csv").write_bytes(data)
    open_labels(LabelSettings(path=FOLDER / "labels.csv"), grid := Grid(50, 50)).read(grid.extent)


def model(data):
    """A whole file; or one byte that picks a model, then a header for its arrays, which passes the zip's checksums."""
    if data.startswith(b"PK") or not data:
        (FOLDER / "model.npz").write_bytes(data)
    else:
        try:
            header = json.loads(data[1:])
        except (ValueError, RecursionError):
            return
        save_archive(FOLDER / "model.npz", header, ARCHIVES[data[0] % len(ARCHIVES)][1])
    found = load_model(FOLDER / "model.npz")
    map_maker(found).vote(np.ones((len(found.features), 3), np.float32))


SEEDS = {
    recipe: [
        path.read_bytes()
        for path in [*(ROOT / "recipes").glob("*.yaml"), *(p.with_name("recipe.yaml") for p in MODELS)]
    ],
    table: [text.encode() for text in TABLES],
    model: [MODELS[0].read_bytes(), *(bytes([i]) + json.dumps(own[0]).encode() for i, own in enumerate(ARCHIVES))],
}


def main():
    parser = next(own for own in SEEDS if own.__name__ == sys.argv[1])
    logging.getLogger("tiledclass").setLevel("ERROR")
    warnings.simplefilter("ignore")
    (FOLDER / "seeds").mkdir()
    for index, seed in enumerate(SEEDS[parser]):
        (FOLDER / f"seeds/{index}").write_bytes(seed)

    def attempt(data):
        with suppress(InputError):
            parser(data)

    atheris.Setup([sys.argv[0], str(FOLDER / "seeds"), *sys.argv[2:]], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
