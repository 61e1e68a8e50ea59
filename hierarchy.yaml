# A working example. `keygrove tree` draws it, and `keygrove up -e prod --sandbox` deploys it locally.
version: 1
name: acme

collections:
  documents: {}
  payments: {rotation_days: 30, cache_seconds: 0}  # every use asks KMS, and so shows in CloudTrail
  uploads:                                         # S3 encrypts these itself
    s3_prefix: "arn:aws:s3:::acme-{environment}-uploads/{tenant}/"

environments:
  dev:
    account: "777788889999"
    region: us-east-1
    roles:
      deployer: pulumi-deployer
      application: app  # one shared role, told apart by its session's tenant_id tag
    tenants:
      globex: {}
      hooli: {isolation: pooled}

  staging:
    account: "123456789012"
    region: us-east-1
    roles:
      deployer: pulumi-deployer
      auditors: [security-audit]
      application:  # each service opens only its own collections
        - {name: documents-service, collections: [documents]}
        - {name: payments-service, collections: [payments]}
    tenants:
      globex: {direct_use: false}
      hooli: {isolation: pooled}

  prod:
    account: "111122223333"
    region: us-east-1
    alarm_topic: key-alarms
    roles:
      deployer: pulumi-deployer
      administrators: [key-administrators]
      auditors: [security-audit]
      provisioner: kek-provisioner  # the only user of the root key
      rotator: key-rotator          # the only writer of collection keys
      application:                  # with `trust`, the stack creates the role
        name: "tenant-{tenant}-app"
        trust: ["arn:aws:iam::111122223333:role/api"]
    root:
      material: cloudhsm
      cloudhsm:
        subnets: [subnet-0a1b2c3d4e5f60718, subnet-0f1e2d3c4b5a69788]
        trust_anchor: prod-hsm-ca.crt
    cells:
      eu: {region: eu-west-1}
    tenants:
      globex: {}
      initech:
        material: root
        generation: 2
        retiring: [{material: root, generation: 1}]
      hooli: {isolation: pooled}
      umbrella:
        isolation: customer
        key_arn: arn:aws:kms:us-east-1:444455556666:key/1234abcd-12ab-34cd-56ef-1234567890ab
        grant: platform
      stark:
        multi_region: true
        replicas: [us-west-2]
        collections: [documents, uploads]
        shares:
          - {principal: "arn:aws:iam::999988887777:role/analytics", access: decrypt, collections: [documents]}
      wayne:
        cell: eu
