"""On seeded random policies, the rules judged by meaning agree with the evaluator and the solver."""

import random
from contextlib import suppress
from dataclasses import replace

import pytest

from keygrove.policy.evaluate import Access
from keygrove.policy.lint import lint_policy
from keygrove.policy.model import Condition
from keygrove.policy.parse import parse_policy
from keygrove.policy.solving.solver import Requests, Undecided, find_request
from support.key_policies import only
from support.random_policies import ACTIONS, HOME, KEY, KEYS, random_request, random_statement

STRANGER = "arn:aws:iam::999988887777:role/t-a"
AT_HOME = [Condition("StringEquals", "kms:CallerAccount", (HOME,))]


def access(*statements):
    return Access(parse_policy(only(*statements)), iam_allows=True)


@pytest.fixture(scope="module")
def linted():
    rng = random.Random(3)
    cases = []
    for _ in range(400):
        keys = rng.sample(sorted(KEYS.keys() - {"aws:SourceIp"}), 4)
        statements = [random_statement(rng, keys, identity=False) for _ in range(rng.randint(1, 4))]
        statements = [
            s | {"Sid": str(n), "Resource": "*"} for n, s in enumerate(statements) if "Resource" in s
        ]
        errors = [f for f in lint_policy(only(*statements), account=HOME) if f.severity == "error"]
        if not any(error.rule == "rule-failed" for error in errors):
            cases.append((statements, errors))
    assert len(cases) > 380
    return cases


def test_a_reported_lockout_is_real_and_hardly_any_is_missed(linted):
    reported, real = set(), set()
    for number, (statements, errors) in enumerate(linted):
        with suppress(Undecided):
            if not find_request(
                Requests(["kms:PutKeyPolicy"], KEY, where=AT_HOME), allowed_by=[access(*statements)]
            ):
                real.add(number)
            if any(error.rule == "lockout" for error in errors):
                reported.add(number)
    assert reported <= real
    assert 100 < 0.99 * len(real) <= len(reported) < len(linted) - 50


def test_a_key_that_lets_a_stranger_in_is_public(linted):
    rng, opened = random.Random(4), 0
    for statements, errors in linted:
        requests = (replace(random_request(rng, action, KEY), principal=STRANGER) for action in ACTIONS * 4)
        if any(decision.allowed for decision in map(access(*statements).decide, requests)):
            assert any(error.rule == "public" for error in errors), statements
            opened += 1
    assert opened > 30


def test_an_allow_without_effect_allows_nothing(linted):
    checked = 0
    for statements, errors in linted:
        idle = {error.message.partition(":")[0] for error in errors if error.rule == "no-effect"}
        denies = [statement for statement in statements if statement["Effect"] == "Deny"]
        for allow in (s for s in statements if s["Sid"] in idle and s not in denies):
            assert find_request(Requests(ACTIONS, KEY), allowed_by=[access(allow, *denies)]) is None, (
                statements
            )
            checked += 1
    assert checked > 30
