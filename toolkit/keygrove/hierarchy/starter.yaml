# yaml-language-server: $schema=hierarchy.schema.json
#
# Try it as it is:  keygrove up -e dev --sandbox
# For AWS, put in your own name, accounts and roles first. The name is fixed once it is deployed.
version: 1
name: example

collections:      # classes of data; each tenant gets a key for each
  documents: {}

environments:     # each in an account of its own
  dev:
    account: "777788889999"
    region: us-east-1
    roles:
      deployer: pulumi-deployer  # an existing role, which runs Pulumi
      application: app           # an existing role; a session's tenant_id tag says whom it acts for
    tenants:                     # ids appear in CloudTrail, so prefer opaque ones
      example-dedicated: {}
      example-pooled: {isolation: pooled}

  prod:
    account: "111122223333"
    region: us-east-1
    roles:
      deployer: pulumi-deployer
      administrators: [key-administrators]
      auditors: [security-audit]
      application:               # with `trust`, the stack creates a role for each tenant
        name: "tenant-{tenant}-app"
        trust: ["arn:aws:iam::111122223333:role/api"]
    tenants: {}
