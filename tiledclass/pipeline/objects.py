"""Objects between segmentation and the map: their features, their labels and their classes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from tiledclass.errors import InputError, listing, warn
from tiledclass.features.stack import FeatureStack
from tiledclass.io.files import fingerprint
from tiledclass.io.shelf import Shelf
from tiledclass.io.store import Store
from tiledclass.io.zarr_metadata import TABLE_ROWS, read_table, write_table
from tiledclass.learn import sampling
from tiledclass.learn.smoothing import INVALID
from tiledclass.model import ModelFile, vote
from tiledclass.objects.descriptors import describe_block, gather_table
from tiledclass.objects.labelling import label_objects, overlap_keys
from tiledclass.pipeline.census import Census, Ground
from tiledclass.pipeline.cube import Cube, values_at
from tiledclass.pipeline.job import Job, Site
from tiledclass.pipeline.plan import Plan
from tiledclass.pipeline.segmenting import Segments
from tiledclass.tiling.tiles import Box, Tiling


@dataclass(frozen=True)
class Objects:
    segments: Segments
    table: np.ndarray  # (object, feature)
    key: str


def object_blocks(site: Site) -> Tiling:
    """Fixed, because an object's float sums are added up block by block."""
    return site.scene.grid.tiling(min(site.scene.blocks.size, 512))


def describe(job: Job, site: Site, segments: Segments, cube: Cube, stack: FeatureStack) -> Objects:
    shelf = Shelf(
        site.work / "descriptors", fingerprint(segments.store.key, cube.key, stack.statistics(), stack.shapes)
    )
    job.finish("describe", _describe, (segments.store, cube, stack, shelf), object_blocks(site))
    with job.stage("describe"):
        return Objects(segments, gather_table(stack, segments.sizes, map(shelf.get, object_blocks(site))), shelf.key)


def _describe(shared: tuple[Store, Cube, FeatureStack, Shelf], block: Box) -> bool:
    segments, cube, stack, shelf = shared
    if shelf.has(block):
        return False
    values = cube.read(block) if stack.names else np.empty((0, *block.shape), np.float32)
    shelf.put(block, describe_block(stack, segments.read(block)[0], values, block))
    return True


def save_table(job: Job, objects: Objects, stack: FeatureStack) -> Path:
    with job.stage("describe"):
        write_table(path := job.folder.claim("objects.zarr"), objects.table, stack.columns(objects=True)[0])
    return path


def label(job: Job, plan: Plan, sites: Sequence[Site], segments: Sequence[Segments], census: Census) -> Census:
    """The census with objects for samples, and with each validation pixel's object."""
    assert plan.recipe.labels
    chosen, tally, points = [], Counter[str](), census.points.copy()
    with job.stage("labels"):
        for number, (site, labels, own) in enumerate(zip(sites, plan.labels, segments, strict=True)):
            ground = Ground.of(number, site.scene, labels, census.legend, plan.recipe.seed)
            found = job.engine.map(_overlap_block, (ground, own.store), ground.blocks, job.label("labels"))
            overlaps, counts = _pooled(*(np.concatenate(column) for column in zip(*found, strict=True)))
            if len(overlaps):
                used, own_tally = label_objects(overlaps, counts, own.sizes, plan.recipe.labels.purity)
                chosen.append(overlaps[used])
                tally.update(own_tally)
            if (here := points["scene"] == number).any():
                points["object"][here] = values_at(job, own.store, points[here], "labels")[:, 0]
    samples = np.concatenate(chosen)
    sizes = np.bincount(samples["label"], minlength=len(census.legend))
    names = listing(entry.name for entry, size in zip(census.legend, sizes, strict=True) if not size)
    remedy = "Lower segmentation.merge_distance or min_size, so that objects follow the labels, or lower labels.purity."
    if np.count_nonzero(sizes) < 2:
        raise InputError(f"No object is mostly {names}, which leaves fewer than two classes. {remedy}")
    if names:
        warn(f"No object is mostly {names}, so the map lacks it. {remedy}")
    samples = sampling.in_order(samples[sampling.draw(samples, sizes, plan.recipe.labels.samples)])
    drawn = dict(
        zip((e.code for e in census.legend), np.bincount(samples["label"], minlength=len(sizes)).tolist(), strict=True)
    )
    rows = [row | {"samples": drawn.get(row["code"], 0)} for row in census.summary["classes"]]
    # Classes without an object move to the end: the model lacks them, but their pixels still count as errors.
    order = np.argsort(sizes == 0, kind="stable")
    for rows_of_points in (samples, points):
        rows_of_points["label"] = np.argsort(order)[rows_of_points["label"]]
    legend, lost = ([census.legend[i] for i in part] for part in np.split(order, [np.count_nonzero(sizes)]))
    summary = census.summary | {"classes": rows, "objects": dict(tally)}
    return replace(census, legend=legend, lost=lost, samples=samples, points=points, summary=summary)


def _overlap_block(shared: tuple[Ground, Store], block: Box) -> tuple[np.ndarray, np.ndarray]:
    ground, store = shared
    (index, parts), segments = ground.labels.read(block), store.read(block)[0]
    y, x = np.nonzero((index >= 0) & (segments > 0))
    rows = ground.points(block, y, x, index, parts, ground.keys(block, y, x))
    rows["object"] = segments[y, x]
    return _pooled(rows, np.ones(len(rows), np.int64))


def _pooled(rows: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One row for each object, class and cell, the one with the lowest key, and the sum of their counts."""
    pairs, inverse = np.unique(overlap_keys(rows), return_inverse=True)
    lowest = np.full(len(pairs), np.iinfo(np.uint64).max, np.uint64)
    np.minimum.at(lowest, inverse, rows["key"])
    first = np.empty(len(pairs), np.int64)
    winners = np.flatnonzero(rows["key"] == lowest[inverse])
    first[inverse[winners]] = winners
    return rows[first], np.bincount(inverse, counts).astype(np.int64)


def rows_of(objects: Sequence[Objects], points: np.ndarray) -> np.ndarray:
    """The features of each point's object."""
    values = np.empty((len(points), objects[0].table.shape[1]), np.float32)
    for number, own in enumerate(objects):
        values[points["scene"] == number] = own.table[points["object"][points["scene"] == number] - 1]
    return values


def classify_objects(job: Job, site: Site, objects: Objects, table: Path, file: ModelFile) -> tuple[Store, np.ndarray]:
    """The map, and each object's (class, confidence)."""
    key = fingerprint(objects.key, file.key)

    def decide() -> tuple[dict[str, object], dict[str, np.ndarray]]:
        chunks = [slice(start, start + TABLE_ROWS) for start in range(0, len(objects.table), TABLE_ROWS)]
        return {}, {"votes": np.hstack(job.engine.map(_vote_rows, (table, file), chunks, job.label("classify")))}

    with job.stage("classify"):
        votes = job.kept(site.work / "object-votes.npz", key, decide)[1]["votes"]
    store = job.store(site, site.work / "votes.zarr", ["class", "confidence"], "int16", INVALID, key)
    return job.fill("classify", store, _paint, (objects.segments.store, np.insert(votes, 0, INVALID, axis=1))), votes


def _vote_rows(shared: tuple[Path, ModelFile], rows: slice) -> np.ndarray:
    return vote(shared[1].load(), np.ascontiguousarray(read_table(shared[0], rows).T))


def _paint(shared: tuple[Store, np.ndarray], tile: Box) -> np.ndarray:
    return shared[1][:, shared[0].read(tile)[0]]
