site_name: rotjax
site_description: Differentiable 3D rotations, solvers and attitude filters for JAX
strict: true
use_directory_urls: false  # so that the built pages also open as files
hooks: [docs/site/pages.py]
exclude_docs: /site/
not_in_nav: /examples/*.md
watch: [README.md, examples, rotjax]
extra_css: [style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Rotations:
      - Conventions: conventions.md
      - Representations: representations.md
      - Poses and interpolation: poses.md
  - Derivatives:
      - Calculus: calculus.md
      - Checking Jacobians: checker.md
  - Simulation:
      - Motion: motion.md
      - Earth and orbit frames: earth.md
  - Solvers:
      - Fitting rotations: solvers.md
      - Trajectories and graphs: graphs.md
  - Filters:
      - The attitude filter: filters.md
      - Your own models: models.md
      - A satellite from telemetry: satellite.md
      - Attitude from an IMU: imu.md
      - Logs and the command: logs.md
  - Speed:
      - Compiling: compiling.md
      - GPUs and TPUs: accelerators.md
      - One long recording: parallel.md
      - Accuracy and speed: performance.md
  - Reference:
      - Overview: reference.md
      - Geometry: reference/geometry.md
      - Calculus: reference/calculus.md
      - Checker: reference/checker.md
      - Motion: reference/motion.md
      - Solvers: reference/solvers.md
      - Filters: reference/filters.md
      - IMU: reference/imu.md
      - Logs: reference/logs.md
      - Settings: reference/_compiler.md
  - Project:
      - Examples: examples/index.md
      - Architecture: architecture.md

theme:
  name: material
  font: false  # the default comes from another host
  features: [content.code.copy, navigation.footer, navigation.sections]
  icon:
    logo: material/rotate-orbit

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/site/signatures.py]
            docstring_section_style: list
            filters: ["!^_", "^__(matmul|pow)__$"]
            line_length: 88
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
