# Bekkari et al. (2012), on the hybrid median as the spatial part of a composite kernel.
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
features:
  - spectral
  - {kind: hybrid_median, window: 3}   # the paper also tries 5 and 7
classifier:
  kernel: composite
output: out/hybrid-median
