# Bekkari et al., "SVM and Haralick Features for Classification of High Resolution Satellite Images from Urban Areas".
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
features:
  - spectral
  - {kind: haralick, window: 7, levels: 8}   # five measures on every band, averaged over four directions
classifier:
  kernel: composite   # mu * RBF(spectral) + (1 - mu) * RBF(texture); rbf stacks them instead
  C: auto
  gamma: auto
  mu: auto
output: out/composite-kernel
