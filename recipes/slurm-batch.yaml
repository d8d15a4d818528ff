# Train once, then map a night's scenes on Slurm. It needs the jobqueue extra; see docs/clusters.md.
# Look at the job script with `tiledclass check`, and after any stop, `tiledclass run` again to resume.
scene: ../tiledclass/sample/scene.tif
labels: ../tiledclass/sample/labels.geojson
batch:   # scenes, globs, or a .txt file with one scene on each line
  - ../tiledclass/sample/*.tif
output: out/slurm-batch   # on a file system that the nodes share, like the inputs
compute:
  cluster:
    kind: slurm
    jobs: 8
    adaptive: true   # up to 8 jobs, as the work asks for them
    cores: 16
    memory: 32GB
    walltime: "08:00:00"
    # queue: compute
    # account: mapping
    # interface: ib0
    # prologue: [module load python]   # shell
  wait: 3600   # seconds to wait in the queue
