name: keygrove
description: The keys in ../hierarchy.yaml. Stack `prod` is that environment, and `prod.eu` its cell `eu`.
runtime: python
options:
  refresh: always
