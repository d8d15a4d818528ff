# Bekkari et al., "Spectral and Spatial Classification of High Resolution Urban Satellites Images using Haralick
# features and SVM with SAM and EMD distance Metrics".
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
features:
  - spectral
  - {kind: haralick, window: 7, levels: 8}
classifier:
  kernel: sam   # on the angle between feature vectors; the paper compares it with rbf, on their distance
output: out/spectral-angle
