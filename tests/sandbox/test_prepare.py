import json

import pytest

from support.hierarchies import CUSTOMER_KEY, PARTNER, blueprint_of, hierarchy_text
from support.sandbox import OTHER_ROOT, allow, denied, policy, refused, round_trip

DEPLOYER, APP = (f"arn:aws:iam::111122223333:role/{name}" for name in ("deployer", "app"))
API = "arn:aws:iam::111122223333:role/api"


def customer(grant, key=CUSTOMER_KEY, more="", **options):
    tenant = f"umbrella: {{isolation: customer, key_arn: '{key}', grant: {grant}, {more}}}"
    return blueprint_of(hierarchy_text(tenant, **options))


@pytest.fixture
def theirs(sandbox):
    return sandbox.client("kms", role=OTHER_ROOT)


def grantees(kms, key=CUSTOMER_KEY):
    return sorted(grant["GranteePrincipal"] for grant in kms.list_grants(KeyId=key)["Grants"])


def test_existing_roles_are_created_and_the_stacks_own_are_not(sandbox):
    shared = f"globex: {{shares: [{{principal: '{PARTNER}', access: decrypt, collections: [documents]}}]}}"
    created = f"{{name: 'tenant-{{tenant}}', trust: ['{API}']}}"
    sandbox.prepare(blueprint_of(hierarchy_text(shared, application=created)))
    assert [role["Arn"] for role in sandbox.client("iam").list_roles()["Roles"]] == [API, DEPLOYER]
    round_trip(sandbox.client("kms", role=PARTNER), sandbox.key(allow("kms:*", PARTNER)))


def test_an_existing_tenant_role_has_its_tag_and_no_rights_until_the_stack_attaches_them(sandbox):
    sandbox.prepare(blueprint_of(hierarchy_text("globex: {}", application="'tenant-{tenant}'")))
    role = sandbox.client("iam").get_role(RoleName="tenant-globex")["Role"]
    assert {"Key": "tenant_id", "Value": "globex"} in role["Tags"]
    with denied():
        round_trip(
            sandbox.client("kms", role=role["Arn"]), sandbox.key(), EncryptionContext={"tenant_id": "globex"}
        )


def test_a_persons_role_has_its_present_duties_and_nothing_more(sandbox):
    sandbox.prepare(blueprint_of(hierarchy_text("globex: {}", roles="auditors: [audit]")))
    auditor = sandbox.client("kms", role="arn:aws:iam::111122223333:role/audit")
    auditor.list_aliases()
    with denied():
        auditor.create_key()
    sandbox.prepare(blueprint_of(hierarchy_text("globex: {}")))
    with denied():
        auditor.list_aliases()


def test_a_deleted_role_does_not_come_back(sandbox):
    blueprint, iam = blueprint_of(hierarchy_text("globex: {}")), sandbox.client("iam")
    sandbox.prepare(blueprint)
    iam.delete_role(RoleName="app")
    sandbox.prepare(blueprint)
    with refused("NoSuchEntity"):
        iam.get_role(RoleName="app")


def test_the_customer_grants_once_the_grantee_exists_and_again_only_for_a_new_revision(sandbox, theirs):
    blueprint = customer("customer")
    rotator = blueprint.cell(None).operators.rotator
    sandbox.prepare(blueprint)
    assert grantees(theirs) == [APP]
    sandbox.add_principal(rotator)
    sandbox.prepare(blueprint)
    assert grantees(theirs) == sorted([APP, rotator])

    for grant in theirs.list_grants(KeyId=CUSTOMER_KEY)["Grants"]:
        theirs.revoke_grant(KeyId=CUSTOMER_KEY, GrantId=grant["GrantId"])
    sandbox.prepare(blueprint)
    assert grantees(theirs) == []
    sandbox.prepare(customer("customer", more="grant_revision: 2"))
    assert grantees(theirs) == sorted([APP, rotator])


def test_the_platform_may_grant_for_that_tenant_until_the_customer_removes_the_statement(sandbox, theirs):
    def grant(tenant):
        constraints = {"EncryptionContextSubset": {"tenant_id": tenant}}
        deployer.create_grant(
            KeyId=CUSTOMER_KEY, GranteePrincipal=APP, Operations=["Decrypt"], Constraints=constraints
        )

    sandbox.prepare(customer("platform"))
    deployer = sandbox.client("kms", role=DEPLOYER)
    assert grantees(deployer) == []
    grant("umbrella")
    with denied():
        grant("globex")

    statements = json.loads(theirs.get_key_policy(KeyId=CUSTOMER_KEY)["Policy"])["Statement"]
    kept = [statement for statement in statements if statement["Action"] != "kms:CreateGrant"]
    theirs.put_key_policy(KeyId=CUSTOMER_KEY, Policy=policy(*kept))
    sandbox.prepare(customer("platform", application="[app, second]"))
    with denied():
        grant("umbrella")
    sandbox.prepare(customer("platform", more="grant_revision: 2"))
    grant("umbrella")


def test_a_key_made_by_hand_is_left_alone(sandbox, theirs):
    key = theirs.create_key()["KeyMetadata"]["Arn"]
    before = theirs.get_key_policy(KeyId=key)["Policy"]
    sandbox.prepare(customer("customer", key))
    assert (grantees(theirs, key), theirs.get_key_policy(KeyId=key)["Policy"]) == ([], before)


def test_a_key_declared_as_adopted_exists_and_the_deployer_can_take_it_over(sandbox):
    key = CUSTOMER_KEY.replace("444455556666", "111122223333")
    sandbox.prepare(blueprint_of(hierarchy_text(f"globex: {{adopted: '{key}'}}")))
    sandbox.client("kms", role=DEPLOYER).put_key_policy(KeyId=key, Policy=policy(allow("kms:*", DEPLOYER)))
    with denied():
        sandbox.client("kms").describe_key(KeyId=key)
