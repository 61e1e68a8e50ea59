import json

import boto3
import pytest

from support.sandbox import ROOT, allow, denied, deny, policy, refused

TRUST = policy(allow("sts:AssumeRole", ROOT, resource=None))
LIST_KEYS = policy(allow("kms:ListKeys"))


@pytest.fixture
def iam(sandbox):
    return sandbox.client("iam")


def create_role(iam, name="app", trust=TRUST, **options):
    return iam.create_role(RoleName=name, AssumeRolePolicyDocument=trust, **options)["Role"]["Arn"]


def create_policy(iam, name="list", text=LIST_KEYS):
    return iam.create_policy(PolicyName=name, PolicyDocument=text)["Policy"]["Arn"]


def test_a_role_has_exactly_its_attached_and_inline_policies(sandbox, iam):
    kms, managed = sandbox.client("kms", role=create_role(iam)), create_policy(iam)
    with denied():
        kms.list_keys()
    iam.attach_role_policy(RoleName="app", PolicyArn=managed)
    kms.list_keys()
    iam.put_role_policy(RoleName="app", PolicyName="stop", PolicyDocument=policy(deny("kms:*")))
    with denied("explicit deny"):
        kms.list_keys()
    iam.delete_role_policy(RoleName="app", PolicyName="stop")
    kms.list_keys()
    iam.detach_role_policy(RoleName="app", PolicyArn=managed)
    with denied():
        kms.list_keys()


def test_only_the_default_of_at_most_five_versions_applies(sandbox, iam):
    kms, arn = sandbox.client("kms", role=create_role(iam)), create_policy(iam)
    iam.attach_role_policy(RoleName="app", PolicyArn=arn)
    for _ in range(4):
        iam.create_policy_version(PolicyArn=arn, PolicyDocument=policy(allow("kms:ListAliases")))
    kms.list_keys()
    with refused("LimitExceeded"):
        iam.create_policy_version(PolicyArn=arn, PolicyDocument=LIST_KEYS)
    with refused("DeleteConflict"):
        iam.delete_policy_version(PolicyArn=arn, VersionId="v1")
    iam.set_default_policy_version(PolicyArn=arn, VersionId="v5")
    with denied():
        kms.list_keys()
    iam.delete_policy_version(PolicyArn=arn, VersionId="v1")
    pages = iam.get_paginator("list_policy_versions").paginate(
        PolicyArn=arn, PaginationConfig={"PageSize": 3}
    )
    assert list(pages.search("Versions[].VersionId")) == ["v5", "v4", "v3", "v2"]


def test_documents_come_back_as_they_were_written(iam):
    text = policy(allow("kms:Decrypt", StringEquals={"kms:EncryptionContext:a": "50% <b> & ${aws:userid}+é"}))
    create_role(iam, Path="/team/", Description="<&>")
    iam.put_role_policy(RoleName="app", PolicyName="inline", PolicyDocument=text)
    version = iam.get_policy_version(PolicyArn=create_policy(iam, text=text), VersionId="v1")["PolicyVersion"]
    inline = iam.get_role_policy(RoleName="app", PolicyName="inline")["PolicyDocument"]
    assert version["Document"] == inline == json.loads(text)
    role = iam.get_role(RoleName="APP")["Role"]
    assert (role["Path"], role["Description"]) == ("/team/", "<&>")
    assert role["AssumeRolePolicyDocument"] == json.loads(TRUST)


def test_roles_and_policies_are_updated_tagged_and_listed(iam):
    create_role(iam, Tags=[{"Key": "a", "Value": "1"}])
    create_role(iam, "other", Path="/team/")
    arn, tags = create_policy(iam), [{"Key": "b", "Value": ""}]
    iam.attach_role_policy(RoleName="app", PolicyArn=arn)
    iam.tag_role(RoleName="app", Tags=tags)
    iam.untag_role(RoleName="app", TagKeys=["a"])
    iam.tag_policy(PolicyArn=arn, Tags=[*tags, {"Key": "c", "Value": ""}])
    iam.untag_policy(PolicyArn=arn, TagKeys=["c"])
    iam.update_role(RoleName="app", MaxSessionDuration=7200)

    assert (
        iam.update_role_description(RoleName="app", Description="new")["Role"]["MaxSessionDuration"] == 7200
    )
    assert iam.list_role_tags(RoleName="app")["Tags"] == iam.list_policy_tags(PolicyArn=arn)["Tags"] == tags
    pages = iam.get_paginator("list_roles").paginate(PaginationConfig={"PageSize": 1})
    assert list(pages.search("Roles[].RoleName")) == ["app", "other"]
    assert [role["RoleName"] for role in iam.list_roles(PathPrefix="/team/")["Roles"]] == ["other"]
    assert [role["RoleName"] for role in iam.list_entities_for_policy(PolicyArn=arn)["PolicyRoles"]] == [
        "app"
    ]
    assert iam.list_attached_role_policies(RoleName="app")["AttachedPolicies"][0]["PolicyArn"] == arn
    assert iam.list_policies(Scope="Local")["Policies"][0]["AttachmentCount"] == 1
    assert iam.get_policy(PolicyArn=arn)["Policy"]["Tags"] == tags
    assert iam.list_role_policies(RoleName="app")["PolicyNames"] == []


def test_nothing_is_deleted_while_attached(iam):
    create_role(iam)
    arn = create_policy(iam)
    iam.attach_role_policy(RoleName="app", PolicyArn=arn)
    with refused("DeleteConflict"):
        iam.delete_role(RoleName="app")
    with refused("DeleteConflict"):
        iam.delete_policy(PolicyArn=arn)
    iam.detach_role_policy(RoleName="app", PolicyArn=arn)
    iam.delete_role(RoleName="app")
    iam.delete_policy(PolicyArn=arn)
    with refused("NoSuchEntity"):
        iam.get_policy(PolicyArn=arn)


def sized(characters):
    text = policy(allow("kms:Decrypt", resource="arn:"))
    return text.replace("arn:", "arn:" + "x" * (characters - len(text.replace(" ", ""))))


def test_size_limits_leave_out_white_space(iam):
    create_role(iam)
    create_policy(iam, text=sized(6144) + " " * 1000)
    with refused("LimitExceeded"):
        create_policy(iam, "large", sized(6145))
    iam.put_role_policy(RoleName="app", PolicyName="a", PolicyDocument=sized(10_000))
    iam.put_role_policy(RoleName="app", PolicyName="b", PolicyDocument=sized(240))
    with refused("LimitExceeded"):
        iam.put_role_policy(RoleName="app", PolicyName="b", PolicyDocument=sized(241))
    long_trust = policy(allow("sts:AssumeRole", ROOT, None, StringEquals={"sts:ExternalId": "x" * 2048}))
    with refused("LimitExceeded"):
        iam.update_assume_role_policy(RoleName="app", PolicyDocument=long_trust)


def test_bad_names_and_documents_are_refused(iam):
    create_role(iam)
    with refused("EntityAlreadyExists"):
        create_role(iam, "App", Path="/elsewhere/")
    with refused("ValidationError"):
        create_role(iam, "x" * 65)
    for trust in (LIST_KEYS, policy(allow("sts:AssumeRole", ROOT)), TRUST.replace(":root", ":role/nobody")):
        with refused("MalformedPolicyDocument"):
            create_role(iam, "new", trust)
    for text in ("{", policy(allow("kms:*", ROOT)), policy({**allow("kms:*"), "Sid": "a b"})):
        with refused("MalformedPolicyDocument"):
            create_policy(iam, text=text)


def test_a_role_may_attach_only_the_policies_that_it_is_allowed_to(sandbox, iam):
    create_role(iam)
    ours, other = create_policy(iam), create_policy(iam, "other")
    deployer = sandbox.role("deployer", allow("iam:AttachRolePolicy", ArnEquals={"iam:PolicyARN": ours}))
    theirs = sandbox.client("iam", role=deployer)
    theirs.attach_role_policy(RoleName="app", PolicyArn=ours)
    with refused("AccessDenied"):
        theirs.attach_role_policy(RoleName="app", PolicyArn=other)
    with refused("AccessDenied"):
        theirs.get_role(RoleName="missing")


def assume(sandbox, caller, role, **options):
    issued = sandbox.client("sts", role=caller).assume_role(RoleArn=role, RoleSessionName="test", **options)
    keys = [issued["Credentials"][name] for name in ("AccessKeyId", "SecretAccessKey", "SessionToken")]
    return lambda service: boto3.client(service, "us-east-1", None, True, None, sandbox.endpoint, *keys)


def test_assuming_a_role_needs_its_trust_and_tags_need_more(sandbox, iam):
    api, tags = sandbox.role("api"), [{"Key": "tenant_id", "Value": "acme"}]
    app = create_role(iam, trust=policy(allow("sts:AssumeRole", api, resource=None)))
    assert sandbox.client("sts", role=api).get_caller_identity()["Account"] == "111122223333"
    identity = assume(sandbox, api, app)("sts").get_caller_identity()
    assert identity["Arn"] == "arn:aws:sts::111122223333:assumed-role/app/test"
    with refused("AccessDenied"):
        assume(sandbox, sandbox.role("admin", allow("*")), app)
    with refused("AccessDenied", "sts:TagSession"):
        assume(sandbox, api, app, Tags=tags)
    with refused("ValidationError"):
        assume(sandbox, api, app, DurationSeconds=7200)
    iam.update_assume_role_policy(RoleName="app", PolicyDocument=policy(allow("sts:*", api, resource=None)))
    assume(sandbox, api, app, Tags=tags)("sts").get_caller_identity()
    assert sandbox.trail()[-1].tenant == "acme"


def test_a_session_carries_no_mfa_and_ends_with_its_role(sandbox, iam):
    with_mfa = {"Bool": {"aws:MultiFactorAuthPresent": "true"}}
    user = sandbox.role("alice", kind="user")
    role = create_role(iam, trust=policy(allow("sts:AssumeRole", user, resource=None, **with_mfa)))
    key = sandbox.key(allow("kms:DescribeKey", role), allow("kms:Encrypt", role, **with_mfa))
    serial, code = sandbox.mfa_device(user)
    kms = assume(sandbox, user, role, SerialNumber=serial, TokenCode=code)("kms")
    kms.describe_key(KeyId=key)
    with denied():
        kms.encrypt(KeyId=key, Plaintext=b"text")
    iam.delete_role(RoleName="app")
    create_role(iam)
    with refused("UnrecognizedClientException"):
        kms.describe_key(KeyId=key)
