site_name: dlr-hpc
theme: {name: readthedocs, highlightjs: false}
use_directory_urls: false
validation: {anchors: warn, omitted_files: warn}
nav:
  - index.md
  - Getting started: [tutorial.md, install.md, commands.md]
  - Input and output: [case-file.md, observations.md, results.md]
  - Your own problem: [models.md, meshes.md, arteries.md, python.md, time-steps.md, posterior.md, filter.md]
  - On a cluster: [clusters.md, checkpoints.md]
  - Background: [method.md, validation.md, reproducing.md, performance.md, architecture.md]
