# Landsat 7 over Raleigh, North Carolina, and 32 labelled polygons. See CREDITS.md.
# Edit it and run it again: tiledclass run recipe.yaml
scene: scene.tif
labels: labels.geojson
output: out
