runtime:
  name: python
  options:
    virtualenv: venv
version: 1.0.0
description: The rules of `keygrove lint`, for every KMS key policy and grant in a stack
