# Buildings as objects, known by their Zernike shapes together with their spectra, texture and shadows.
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
# If the labels are building footprints only, add: --set labels.background=other
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
segmentation:
  method: mean_shift
  min_size: 15   # pixels; a small house has a few objects of this size at 1 m
features:
  - default
  - {kind: zernike, order: 4}   # higher orders are mostly noise on small objects
  - {kind: gradient, bands: log(brightness), sigma: 2, statistics: mean}   # which side the shadow lies on
  - {kind: gradient, bands: log(brightness), sigma: 5, statistics: mean}
classifier:
  vectors: 384
  C: 1
  class_weight: balanced   # buildings are few, and a missed one costs more than a false one
output: out/buildings
