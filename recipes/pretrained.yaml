# The default features, joined by what a small pretrained network sees. It needs: pip install ".[pretrained]"
# The first run downloads 47 MB of weights from Hugging Face. The model keeps what it uses of them.
# It runs as it is on the bundled sample, but it pays on pixels of a few metres or less.
# For your own: --scene image.tif --labels training.gpkg
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
features: [default, pretrained]
output: out/pretrained
