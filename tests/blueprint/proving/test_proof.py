import copy
import json
import shlex
import subprocess
import sys
from dataclasses import replace

import pytest

from keygrove.blueprint.build import load_blueprint
from keygrove.blueprint.model import Grant
from keygrove.blueprint.proving.access import Estate
from keygrove.blueprint.proving.proof import prove_blueprint, tenant_claims
from keygrove.blueprint.proving.shapes import alike_tenants
from support.cli import REPOSITORY, keygrove
from support.hierarchies import CUSTOMER_KEY, PARTNER, blueprint_of, hierarchy_text
from support.weakening import INTRUDER, workspace

PER_TENANT = '{name: "t-{tenant}", trust: ["arn:aws:iam::111122223333:role/api"]}'
CUSTOMER = f'globex: {{isolation: customer, key_arn: "{CUSTOMER_KEY}"}}'
SHARING = f'globex: {{shares: [{{principal: "{PARTNER}", access: decrypt}}]}}'


def with_statement(effect, principal, action, **more):
    statement = {"Effect": effect, "Principal": {"AWS": principal}, "Action": action, "Resource": "*", **more}
    return f"globex: {{statements: [{json.dumps(statement)}]}}"


def groups_of(blueprint):
    return sorted(map(sorted, alike_tenants([Estate(blueprint)], blueprint.tenants, tenant_claims)))


def test_the_example_is_proved_with_its_caveats():
    result = keygrove("prove", "-f", REPOSITORY / "hierarchy.yaml", "--format", "json").json
    assert result["proved"]
    assert [(e["environment"], e["verdict"]) for e in result["environments"]] == [
        (name, "proved") for name in ("dev", "staging", "prod")
    ]
    prod = result["environments"][2]
    could = {way["principal"].rpartition("/")[2] for way in prod["escalations"]}
    assert {"pulumi-deployer", "key-administrators", "api"} <= could
    assert any("umbrella" in assumption for assumption in prod["assumptions"])


def without(template, sid):
    """Makes one Deny speak of nothing that matters."""
    return template, f'"{sid}", USE', f'"{sid}", "kms:Sign"'


BREACHES = {
    "proof-readers": (
        [with_statement("Allow", INTRUDER, "kms:ReEncryptFrom")],
        {"edits": [without("tenant.json.j2", "DenyUseByOthers")]},
    ),
    "proof-tenants": (
        [CUSTOMER],
        {"edits": [("iam-application.json.j2", "{TENANT: OWN_TENANT}), Null", '{TENANT: "globex"}), Null')]},
    ),
    "proof-root": ([], {"edits": [("root.json.j2", "PURPOSE: KEY_MATERIAL, ", "")]}),
    "proof-minting": (
        ["globex: {}"],
        {"edits": [("statements.j2", '"kms:GenerateDataKey*", "kms:ReEncryptTo"]', '"kms:ReEncryptTo"]')]},
    ),
    "proof-grants": (
        [SHARING],
        {"edits": [("tenant.json.j2", ": grant_operations", ': grant_operations + ["CreateGrant"]')]},
    ),
    "proof-administration": ([with_statement("Allow", INTRUDER, "kms:PutKeyPolicy")], {}),
    "proof-rows": (
        [],
        {"edits": [("table.json.j2", '"key", roles.rotator', '"key", [roles.rotator, roles.deployer]')]},
    ),
    "proof-trust": (
        ["globex: {}"],
        {"application": PER_TENANT, "edits": [("trust.json.j2", 'trusted|select("arn")|list', '"*"')]},
    ),
    "proof-lockout": ([with_statement("Deny", "*", "kms:Put*")], {}),
    "proof-jobs": ([with_statement("Deny", "*", "kms:Decrypt")], {}),
}


@pytest.mark.parametrize("claim", BREACHES)
def test_a_counterexample_is_a_command_that_reproduces_it(claim, tmp_path):
    tenants, options = BREACHES[claim]
    file = workspace(tmp_path, *tenants, "hooli: {isolation: pooled}", **options)
    (proof,) = keygrove("prove", "-f", file, "--format", "json", expect=1).json["environments"]
    assert proof["verdict"] == "counterexample"
    assert claim in {failure["claim"] for failure in proof["failures"]}
    for failure in proof["failures"][:3]:
        missing = failure["claim"] in ("proof-jobs", "proof-lockout")
        answer = keygrove(*shlex.split(failure["command"])[1:], expect=int(missing))
        assert answer.out.strip() in failure["message"]


def test_the_printed_command_survives_a_real_shell(tmp_path):
    condition = {"StringEquals": {"aws:PrincipalTag/team": "it's $(touch hit) `a` b;c"}}
    file = workspace(
        tmp_path / "my keys", with_statement("Allow", INTRUDER, "kms:PutKeyPolicy", Condition=condition)
    )
    lines = keygrove("prove", "-f", file, expect=1).out.splitlines()
    (command,) = (line for line in lines if line.strip().startswith("keygrove can"))
    done = subprocess.run(
        f"{shlex.quote(sys.executable)} -m {command}", shell=True, cwd=tmp_path, capture_output=True
    )
    assert (done.returncode, done.stdout[:7]) == (0, b"Allowed")
    assert not (tmp_path / "hit").exists()


def test_a_statement_that_the_denies_hold_back_or_that_only_narrows_is_proved():
    endpoint = {"StringNotEquals": {"aws:SourceVpce": "vpce-1"}}
    assert prove_blueprint(
        blueprint_of(hierarchy_text(with_statement("Allow", INTRUDER, "kms:Decrypt")))
    ).proved
    narrowed = with_statement("Deny", "*", "kms:Decrypt", Condition=endpoint)
    assert prove_blueprint(blueprint_of(hierarchy_text(narrowed))).proved


@pytest.mark.parametrize(
    "more",
    [
        {
            "Condition": {
                "StringEquals": {"aws:UserAgent": "a${aws:Referer}"},
                "StringLike": {"aws:UserAgent": "${aws:Referer}b"},
            }
        },
        {"Resource": "arn:aws:kms:us-east-1:111122223333:key/1*"},
    ],
)
def test_what_cannot_be_decided_fails_as_unknown(more):
    blueprint = copy.deepcopy(blueprint_of(hierarchy_text("globex: {}")))
    statement = {
        "Effect": "Allow",
        "Principal": {"AWS": INTRUDER},
        "Action": "kms:PutKeyPolicy",
        "Resource": "*",
    }
    blueprint.tenants["globex"].keys[0].policy["Statement"].append(statement | more)
    proof = prove_blueprint(blueprint)
    assert (proof.proved, proof.verdict()) == (False, "unknown")
    assert [finding.severity for finding in proof.findings] == ["error"]


def test_a_share_with_another_environments_account_crosses_environments():
    blueprint = blueprint_of(hierarchy_text(SHARING))
    assert prove_blueprint(replace(blueprint, other_accounts=("777788889999",))).proved
    proof = prove_blueprint(replace(blueprint, other_accounts=("999988887777",)))
    assert proof.verdict("proof-environments") == "counterexample"


@pytest.mark.parametrize("operation", ["Decrypt", "ReEncryptFrom", "CreateGrant"])
def test_an_undeclared_grant_is_a_route_to_plaintext_unless_a_deny_stops_it(operation):
    def granted(line):
        blueprint = blueprint_of(hierarchy_text(line))
        (cell,), tenant = blueprint.cells, blueprint.tenants["globex"]
        key = tenant.key
        stray = Grant(
            "g", "globex", key.alias, key.key_arn, "us-east-1", INTRUDER, (operation,), {}, "customer", 0
        )
        tenants = {"globex": replace(tenant, grants=(*tenant.grants, stray))}
        return prove_blueprint(replace(blueprint, cells=(replace(cell, tenants=tenants),)))

    assert granted("globex: {}").proved
    assert {(f.request.principal, f.request.action) for f in granted(CUSTOMER).failures} == {
        (INTRUDER, f"kms:{operation}")
    }


@pytest.mark.parametrize("application", ["app", PER_TENANT, '"app{tenant}"'])
def test_many_tenants_have_few_shapes(application):
    def customer(n):
        arn = CUSTOMER_KEY[:-3].replace("666:", f"{n:03}:")
        return f'c{n:03}q: {{isolation: customer, key_arn: "{arn}{n:03}"}}'

    kinds = (
        "d{:03}q: {{collections: [documents, uploads]}}".format,
        "p{:03}q: {{isolation: pooled}}".format,
        customer,
    )
    blueprint = blueprint_of(
        hierarchy_text(*(kind(n) for kind in kinds for n in range(40)), application=application)
    )
    proof = prove_blueprint(blueprint)
    assert (proof.proved, proof.tenants, proof.shapes) == (True, 120, 3)


TENANTS = ["globex", "hooli", "initech", "umbrella-eu", "prod", "1"]
POOL_RULE = '{{ deny("DenyGrants"'


@pytest.mark.parametrize(
    ("isolation", "template", "before", "statement", "victims"),
    [
        (
            "dedicated",
            "tenant.json.j2",
            "{% if shares %}",
            '{% if tenant == "hooli" %}{{ deny("X", "kms:Decrypt") }}{% endif %}',
            {"hooli"},
        ),
        (
            "dedicated",
            "tenant.json.j2",
            "{% if shares %}",
            '{{ deny("X", USE, {"StringLike": {TENANT: "*-eu"} }) }}',
            {"umbrella-eu"},
        ),
        (
            "pooled",
            "pool.json.j2",
            POOL_RULE,
            '{{ deny("X", USE, {"StringEquals": {TENANT: "initech"} }) }}',
            {"initech"},
        ),
        (
            "pooled",
            "pool.json.j2",
            POOL_RULE,
            '{{ deny("X", USE, {"StringEqualsIgnoreCase": {TENANT: "HOOLI"} }) }}',
            {"hooli"},
        ),
        (
            "pooled",
            "pool.json.j2",
            POOL_RULE,
            '{{ deny("X", USE, {"ArnLike": {"aws:PrincipalArn": "arn:aws:iam::*:role/t-?o*"} }) }}',
            {"hooli"},
        ),
        (
            "pooled",
            "pool.json.j2",
            POOL_RULE,
            '{{ deny("X", USE, {"StringLike": {TENANT: "${kms:EncryptionContext:environment}"} }) }}',
            {"prod"},
        ),
        (
            "pooled",
            "pool.json.j2",
            POOL_RULE,
            '{{ deny("X", USE, {"NumericLessThan": {TENANT: "5"} }) }}',
            {"1"},
        ),
    ],
)
def test_a_template_that_singles_out_tenants_fails_for_just_those(
    isolation, template, before, statement, victims, tmp_path
):
    tenants = (f'"{name}": {{isolation: {isolation}}}' for name in TENANTS)
    file = workspace(
        tmp_path, *tenants, application=PER_TENANT, edits=[(template, before, f"{statement}\n{before}")]
    )
    failures = prove_blueprint(load_blueprint(file, "prod")).failures
    assert {tenant for failure in failures for tenant in failure.tenants} == victims


def test_a_customer_whose_account_a_policy_names_stands_alone(tmp_path):
    tenants = [
        f'c{n}q: {{isolation: customer, key_arn: "{CUSTOMER_KEY.replace("666:", f"66{n}:")}"}}'
        for n in range(3)
    ]
    rule = '{{ iam("X", "Deny", USE, "arn:aws:kms:*:444455556661:key/*") }}\n{{ iam("DenyWholeTable"'
    file = workspace(tmp_path, *tenants, edits=[("iam-application.json.j2", '{{ iam("DenyWholeTable"', rule)])
    assert groups_of(load_blueprint(file, "prod")) == [["c0q", "c2q"], ["c1q"]]
