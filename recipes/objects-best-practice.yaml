# Objects known by shape, spectra and texture together.
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
segmentation:
  method: mean_shift
  min_size: 30   # pixels; keep it under the smallest thing that you want mapped
features:
  - spectral   # each band's mean and deviation in the object
  - {kind: local_mean, window: 15, statistics: mean}   # and in its surroundings
  - {kind: local_mean, window: 41, statistics: mean}
  - {kind: haralick, bands: brightness, levels: 16, quantization: equal_probability, statistics: mean}
  - {kind: gabor, bands: brightness, pool: mean_max, statistics: mean}
  - {kind: zernike, order: 4}   # higher orders are mostly noise on small objects
  - shape
classifier:
  kernel: composite   # keeps the many spatial values from drowning the few spectral ones
output: out/objects-best-practice
