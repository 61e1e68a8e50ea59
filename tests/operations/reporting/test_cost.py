import random

import pytest

from keygrove.operations.reporting.cost_assumptions import Assumptions, read_assumptions
from support.cli import REPOSITORY, keygrove
from support.rooted import CLOUDHSM, HEAD

EXAMPLE = REPOSITORY / "hierarchy.yaml"
SECONDS_A_MONTH = 730 * 3600


@pytest.fixture
def cost(tmp_path):
    def run(tenants="globex: {}", *flags, head=HEAD, assumptions=None, expect=0):
        (file := tmp_path / "hierarchy.yaml").write_text(f"{head}    tenants: {{{tenants}}}\n")
        if assumptions is not None:
            (path := tmp_path / "assumptions.yaml").write_bytes(assumptions)
            flags = (*flags, "--assumptions", path)
        result = keygrove("cost", "-f", file, "--format", "json", *flags, expect=expect)
        return result.err if expect else result.json["environments"][0]

    return run


def quota(estimate, name):
    return next(found for found in estimate["quotas"] if found["name"] == name)


@pytest.mark.parametrize(
    ("tenant", "keys", "replicas", "rotations"),
    [
        ("{}", 1, 0, 2),
        ("{material: root}", 1, 0, 0),
        ("{isolation: pooled}", 0, 0, 0),
        (
            "{isolation: customer, key_arn: 'arn:aws:kms:us-east-1:444455556666:key/mrk-" + "0" * 32 + "'}",
            0,
            0,
            0,
        ),
        ("{multi_region: true, replicas: [us-west-2, eu-west-1]}", 1, 2, 6),
        ("{generation: 2, retiring: [{generation: 1}]}", 2, 0, 4),
        ("{state: suspended}", 1, 0, 2),
    ],
)
def test_a_tenant_pays_for_the_keys_in_our_account(cost, tenant, keys, replicas, rotations):
    bill = cost(f"globex: {tenant}")["tenants"][0]["bill"]
    assert (bill["keys"], bill["replicas"], bill["rotations"]) == (keys, replicas, rotations)


def test_a_suspended_tenant_makes_no_requests_and_a_shredded_one_costs_nothing(cost):
    tenants = cost("a: {state: suspended}, b: {state: shredded}")["tenants"]
    assert [(found["tenant"], found["kms_requests"]) for found in tenants] == [("a", 0)]


def test_the_example_adds_up():
    result = keygrove("cost", "-f", EXAMPLE, "--format", "json").json
    assert [found["environment"] for found in result["environments"]] == ["dev", "staging", "prod"]
    prod = result["environments"][2]
    assert prod["shared"]["hsms"] == pytest.approx(2 * 730 * 1.60)
    parts = [prod["shared"], *(tenant["bill"] for tenant in prod["tenants"])]
    assert prod["bill"]["total"] == pytest.approx(sum(part["total"] for part in parts))
    assert result["total"] == pytest.approx(sum(found["bill"]["total"] for found in result["environments"]))
    text = keygrove("cost", "-f", EXAMPLE).out
    assert f"prod: ${prod['bill']['total']:,.2f} a month" in text and "as of 2026-12" in text


def test_without_the_cache_each_operation_is_a_kms_request_and_two_reads(cost):
    tenant = cost("globex: {}", "--operations", 10_000_000)["tenants"][0]
    assert tenant["bill"]["requests_without_cache"] == pytest.approx(1000 * 0.03 + 20 * 0.125)
    uncached = HEAD.replace("documents: {}", "documents: {cache_seconds: 0}")
    assert cost("globex: {}", "--operations", 1000, head=uncached)["tenants"][0]["kms_requests"] == 1000


@pytest.mark.parametrize("operations", [20_000, 300_000])
def test_requests_with_the_cache_match_a_simulated_month(cost, operations):
    chance, expiries, fetches = random.Random(1), [0.0] * 4, 0
    for moment in sorted(chance.uniform(0, SECONDS_A_MONTH) for _ in range(operations)):
        process = chance.randrange(4)
        if moment >= expiries[process]:
            expiries[process], fetches = moment + 300, fetches + 1
    estimate = cost("globex: {}", "--operations", operations, "--processes", 4)
    assert estimate["tenants"][0]["kms_requests"] == pytest.approx(fetches, rel=0.02)


def test_pooling_saves_what_the_pooled_hierarchy_costs_less(cost):
    kept = "c: {material: root}, d: {multi_region: true, replicas: [us-west-2]}"
    before = cost(f"a: {{}}, b: {{}}, {kept}")
    after = cost(f"a: {{isolation: pooled}}, b: {{isolation: pooled}}, {kept}")
    assert before["pooling_saves"] == pytest.approx(before["bill"]["total"] - after["bill"]["total"]) == 6
    assert after["pooling_saves"] == 0


def test_a_cloudhsm_tenant_meets_the_key_stores_own_rate_quota(cost):
    head = CLOUDHSM[: CLOUDHSM.index("    tenants:")]
    estimate = cost("a: {material: cloudhsm}, b: {}", "--operations", 200 * SECONDS_A_MONTH, head=head)
    uncached = quota(estimate, "CloudHSM requests a second, without the cache")
    assert (uncached["used"], uncached["limit"]) == (2000, 1800)
    assert quota(estimate, "KMS requests a second, without the cache")["used"] == 4000
    assert quota(estimate, "CloudHSM requests a second, with the cache")["used"] < 1


def test_a_raised_quota_is_taken_from_the_hierarchy(cost):
    keys = quota(cost(head=f"{HEAD}    quotas: {{kms_keys: 250000}}\n"), "KMS keys")
    assert (keys["used"], keys["limit"]) == (3, 250_000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_overrides_prices_by_region_and_traffic_by_tenant(cost, encoding):
    text = (
        "as_of: 2027-03-01\r\nprices: {key_month: 2, rotation_month: 0.5}\r\n"
        "regions: {us-west-2: {key_month: 5}}\r\ntraffic: {operations: 1, tenants: {globex: 7e3}}\r\n"
    )
    tenants = "globex: {multi_region: true, replicas: [us-west-2]}, small: {}"
    large, small = cost(tenants, "--operations", 9, assumptions=text.encode(encoding))["tenants"]
    assert [large["bill"][part] for part in ("keys", "replicas", "rotations")] == [2, 5, 2]
    assert [found["kms_requests_without_cache"] for found in (large, small)] == [7000, 9]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("prices:\n  hsm_hour: 1,60", ":2: `prices.hsm_hour` should be a valid number"),
        ("prices: {hsm_hour: -1}", "greater than or equal to 0"),
        ("prices: {hsm_hour: nan}", "hsm_hour"),
        ("prices: {hsm_hour: true}", "hsm_hour"),
        ("prices: {hsm: 1}", "use one of key_month"),
        ("prices: {}\nprices: {}", "given twice"),
        ("regions: {ireland: {}}", "not a region"),
        ("traffic: {processes: 0}", "greater than or equal to 1"),
        ("traffic: {tenants: {glbex: 1}}", "names glbex"),
        ("version: 2", "only `version: 1`"),
        ("as_of: last year", "not a date"),
        ("- 1", "must be a mapping"),
        ("", "must be a mapping"),
        ("prices: {", "not valid YAML"),
    ],
)
def test_a_mistake_in_the_file_is_named(cost, text, cause):
    assert cause in cost(assumptions=text.encode(), expect=2)


def test_the_documented_file_is_read_and_holds_the_defaults(tmp_path):
    manual = (REPOSITORY / "docs/cost-and-report.md").read_text("utf-8")
    (path := tmp_path / "costs.yaml").write_text(manual.split("```yaml\n")[1].split("```")[0])
    documented, default = read_assumptions(path), Assumptions()
    assert (documented.as_of, documented.prices) == (default.as_of, default.prices)
    assert documented.traffic.model_copy(update={"tenants": {}}) == default.traffic
