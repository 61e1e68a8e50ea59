import json
import shutil

import pytest
import yaml

from keygrove.blueprint.build import load_blueprint
from keygrove.blueprint.export import export
from keygrove.errors import InvalidFileError
from keygrove.policy.canonical import canonical_statement
from support.cli import REPOSITORY
from support.hierarchies import CUSTOMER_KEY, EXAMPLE, PARTNER, blueprint_of, hierarchy_text

PROD = blueprint_of(EXAMPLE)


def test_the_example_has_these_keys_for_good():
    assert [(key.alias, key.region) for cell in PROD.cells for key in cell.keys] == [
        ("alias/acme/prod/root/1", "us-east-1"),
        ("alias/acme/prod/pool/1", "us-east-1"),
        ("alias/acme/prod/tenant/globex/1", "us-east-1"),
        ("alias/acme/prod/tenant/initech/2", "us-east-1"),
        ("alias/acme/prod/tenant/initech/1", "us-east-1"),
        ("alias/acme/prod/tenant/stark/1", "us-east-1"),
        ("alias/acme/prod/tenant/stark/1", "us-west-2"),
        ("alias/acme/prod/collection/stark/uploads/1", "us-east-1"),
        ("alias/acme/prod/collection/stark/uploads/1", "us-west-2"),
        ("alias/acme/prod/pool/eu/1", "eu-west-1"),
        ("alias/acme/prod/tenant/wayne/1", "eu-west-1"),
    ]


def test_the_example_has_these_grant_names_for_good():
    assert [grant.name for grant in PROD.cells[0].grants] == [
        "acme/prod/stark/share/15d3a8a109276f9d",
        "acme/prod/stark/share/bc9e435ae6aeda73",
        "acme/prod/umbrella/application/7869ea4adaa84f36",
        "acme/prod/umbrella/rotator/41bb421bac7b2f96",
    ]


def _reversed(value):
    if isinstance(value, dict):
        return {key: _reversed(item) for key, item in reversed(value.items())}
    return [_reversed(item) for item in reversed(value)] if isinstance(value, list) else value


@pytest.mark.parametrize("environment", ["dev", "staging", "prod"])
def test_reordering_the_file_changes_nothing(environment):
    reordered = yaml.safe_dump(_reversed(yaml.safe_load(EXAMPLE)), sort_keys=False)
    first, second = (json.dumps(export(blueprint_of(text, environment))) for text in (EXAMPLE, reordered))
    assert first == second


def test_adding_a_tenant_only_adds():
    before = export(PROD)
    after = export(blueprint_of(EXAMPLE + "      aaa: {}\n      bbb: {isolation: pooled}\n"))
    for section in ("keys", "grants", "roles", "iam_policies", "tables"):
        assert all(item in after[section] for item in before[section])
    assert len(after["keys"]) == len(before["keys"]) + 1


def test_every_policy_is_already_canonical():
    rendered = export(PROD)
    for item in (*rendered["keys"], *rendered["iam_policies"], *rendered["tables"]):
        statements = item["policy"]["Statement"]
        assert json.dumps([canonical_statement(s, "aws") for s in statements]) == json.dumps(statements)


def test_only_kms_material_on_a_primary_rotates_automatically():
    rotating = {(key.alias, key.region) for key in PROD.cells[0].keys if key.rotates_automatically}
    assert rotating == {
        (f"alias/acme/prod/{name}/1", "us-east-1")
        for name in ("pool", "tenant/globex", "tenant/stark", "collection/stark/uploads")
    }


def test_a_share_repeats_on_replicas_and_retiring_keys():
    tenant = blueprint_of(
        hierarchy_text(
            f"a: {{generation: 2, multi_region: true, replicas: us-west-2, retiring: {{generation: 1}}, "
            f"shares: {{principal: '{PARTNER}'}}}}"
        )
    ).tenant("a")
    assert {(grant.alias, grant.region) for grant in tenant.grants} == {
        (k.alias, k.region) for k in tenant.keys
    }
    assert len({grant.name for grant in tenant.grants}) == 3


def test_a_higher_revision_names_new_grants():
    def names(revision):
        tenant = f"a: {{isolation: customer, key_arn: '{CUSTOMER_KEY}', grant_revision: {revision}}}"
        return {grant.name for grant in blueprint_of(hierarchy_text(tenant)).tenant("a").grants}

    assert names(1) == names(1)
    assert len(names(1) | names(2)) == 4


def test_a_replica_region_has_a_mirror_and_other_regions_have_none():
    assert [(t.name, t.region, t.mirror) for cell in PROD.cells for t in cell.tables] == [
        ("acme.prod.keys", "us-east-1", False),
        ("acme.prod.keys", "us-west-2", True),
        ("acme.prod.eu.keys", "eu-west-1", False),
    ]


def test_one_stack_in_each_account_holds_the_shared_iam_resources():
    cells = "cells: {a: {account: '222233334444'}, b: {account: '222233334444', owns_iam: true}, c: {}}"
    blueprint = blueprint_of(hierarchy_text(environment=cells))
    assert [(cell.stack, cell.iam_stack, bool(cell.policies)) for cell in blueprint.cells] == [
        ("prod", "prod", True),
        ("prod.b", "prod.b", True),
        ("prod.a", "prod.b", False),
        ("prod.c", "prod", False),
    ]


def test_a_tenant_being_shredded_keeps_its_role_and_leaves_the_stacks_keys():
    tenants = ("a: {state: suspended}", "b: {state: shredding}", "c: {state: shredded}")
    (cell,) = blueprint_of(hierarchy_text(*tenants, application='"t-{tenant}"')).cells
    assert {key.tenant for key in cell.keys} == {None, "a"}
    assert {role.tenant for role in cell.roles} == {None, "a", "b"}


def test_many_limited_applications_fit_iams_size_limit():
    applications = ", ".join(f"{{name: service-{n}, collections: documents}}" for n in range(25))
    (cell,) = blueprint_of(hierarchy_text("a: {}", application=f"[{applications}]")).cells
    assert sum(len(role.policies) == 2 and role.duties == ("application",) for role in cell.roles) == 25


@pytest.mark.parametrize(
    ("partition", "regions"),
    [("aws-us-gov", ("us-gov-west-1", "us-gov-east-1")), ("aws-cn", ("cn-north-1", "cn-northwest-1"))],
)
def test_other_partitions_get_their_own_arns(partition, regions):
    text = EXAMPLE.replace("arn:aws:iam", f"arn:{partition}:iam").replace(
        "arn:aws:kms", f"arn:{partition}:kms"
    )
    text = (
        text.replace("us-east-1", regions[0])
        .replace("us-west-2", regions[1])
        .replace("eu-west-1", regions[1])
    )
    rendered = json.dumps(export(blueprint_of(text)))
    assert f"arn:{partition}:s3:::acme-prod-uploads/stark/*" in rendered
    assert "arn:aws:" not in rendered


def test_extra_statements_stay_text_and_become_canonical():
    hostile = '{{ 7 * 7 }} {% raw %} ", ]\n] \\ <tenant> {tenant}'
    statement = {
        "Effect": "Deny",
        "Principal": {"AWS": ["444455556666", PARTNER, PARTNER]},
        "Action": ["kms:Decrypt"],
        "Resource": "*",
        "Condition": {"StringEquals": {"aws:UserAgent": hostile}, "Bool": {"aws:SecureTransport": False}},
    }
    (key,) = blueprint_of(hierarchy_text(f"a: {{statements: [{json.dumps(statement)}]}}")).tenant("a").keys
    assert key.policy["Statement"][-1] == {
        "Effect": "Deny",
        "Principal": {"AWS": ["arn:aws:iam::444455556666:root", PARTNER]},
        "Action": "kms:Decrypt",
        "Resource": "*",
        "Condition": {"Bool": {"aws:SecureTransport": "false"}, "StringEquals": {"aws:UserAgent": hostile}},
    }


@pytest.fixture
def own_templates(tmp_path):
    (tmp_path / "hierarchy.yaml").write_text(EXAMPLE)
    (tmp_path / "policies").mkdir()
    shutil.copy(REPOSITORY / "policies" / "tenant.json.j2", tmp_path / "policies")
    return tmp_path


@pytest.mark.parametrize("environment", ["dev", "staging", "prod"])
def test_the_stencil_gives_what_the_template_gives(own_templates, environment):
    direct = export(load_blueprint(own_templates / "hierarchy.yaml", environment))
    assert json.dumps(direct) == json.dumps(export(blueprint_of(EXAMPLE, environment)))


def test_a_users_template_overrides_ours_and_may_single_out_a_tenant(own_templates):
    template = own_templates / "policies" / "tenant.json.j2"
    head, _, _ = template.read_text().rpartition("]}")
    extra = '{% if tenant == "globex" %}{{ deny("Mine", "kms:Encrypt") }}{% endif %}\n]}'
    template.write_bytes((head + extra).replace("\n", "\r\n").encode("utf-16"))
    blueprint = load_blueprint(own_templates / "hierarchy.yaml", "prod")
    assert [key.tenant for key in blueprint.cells[0].keys if "Mine" in str(key.policy)] == ["globex"]


@pytest.mark.parametrize(
    ("source", "line", "says"),
    [
        ("\n{% if %}", 2, "Expected an expression"),
        ("\n\n{{ tenent|json }}", 3, "'tenent' is undefined"),
        ("{oops}", 1, "not JSON"),
        ('{"Statement": [], "Statement": []}', 1, "'Statement' twice"),
        ("{{ tenant.__class__.__mro__ }}", 1, "unsafe"),
    ],
)
def test_a_broken_template_is_named(own_templates, source, line, says):
    template = own_templates / "policies" / "tenant.json.j2"
    template.write_text(source)
    with pytest.raises(InvalidFileError) as raised:
        load_blueprint(own_templates / "hierarchy.yaml", "prod")
    (fault,) = raised.value.faults
    assert (fault.file, fault.line) == (str(template), line)
    assert says in fault.message
