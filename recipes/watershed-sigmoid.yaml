# Elmannai, Loghmari and Naceur, "Support Vector Machine for Remote Sensing image classification", with one of its four kernels.
# To see all six side by side: tiledclass compare recipes/watershed-*.yaml
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
segmentation: {method: watershed}
features:   # of every band, as each region's mean and deviation
  - {kind: haar, levels: 2}
  - {kind: gabor, frequencies: [0.1, 0.2, 0.4], orientations: 4}
classifier: {kernel: sigmoid, scaling: minmax}
output: out/watershed-sigmoid
