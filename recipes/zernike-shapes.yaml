# Mahi, Isabaten and Serief, "Zernike Moments and SVM for Shape Classification in Very High Resolution Satellite Images".
# It knows objects by their outline alone, so it is meant for buildings in sub-metre scenes.
# It runs as it is on the bundled sample. For your own: --scene image.tif --labels training.gpkg
# If the labels are building footprints only, add: --set labels.background=other
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
segmentation:
  method: mean_shift
  spatial_bandwidth: 7
  range_bandwidth: 3
  threshold: 0.0005
  merge_distance: 9   # a list, such as [3, 6, 9], is searched by Borsotti's criterion
features:
  - {kind: zernike, order: 9}
classifier: {kernel: rbf, C: 100, gamma: 0.091}
# The paper's remedy for lawns that are shaped like buildings. It needs bands named red and nir.
# veto:
#   - {class: building, feature: ndvi, above: 0.3}
output: out/zernike-shapes
