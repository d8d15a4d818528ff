"""One small reader for each family of products. To add a family, write its file and list it here.

A reader has:
- `METADATA`, a pattern for the names of the files that stand for a whole product;
- `find(entries)`, which gives the rasters of each product among the files of a folder or archive;
- `describe(path, dataset, names)`, which says what a raster is, or gives None if it is not of this family.
  `names` are those that the file itself gives its bands.
"""

from importlib import import_module

FAMILIES = [
    "dimap",
    "maxar",
    "ikonos",
    "hls",
    "sentinel2",
    "landsat",
    "planet",
    "snap",
]
READERS = [import_module(f"{__name__}.{family}") for family in FAMILIES]
