- id: keygrove-lint
  name: keygrove lint
  description: Check KMS key policies, CloudFormation templates and keygrove hierarchies.
  entry: keygrove lint --skip-unrelated
  language: python
  files: \.(json|ya?ml|template)$
  # These are JSON with comments, which would be reported as unreadable.
  exclude: (^|/)(\.vscode/|\.devcontainer|[jt]sconfig[^/]*\.json$)
  require_serial: true
