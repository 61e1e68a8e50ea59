"""Random policies and requests over a small world, in which they often meet."""

from keygrove.policy.evaluate import Access
from keygrove.policy.model import Grant, Request
from keygrove.policy.parse import parse_policy

HOME, AWAY = "111122223333", "444455556666"
KEY = f"arn:aws:kms:us-east-1:{HOME}:key/k"
TABLE = f"arn:aws:dynamodb:us-east-1:{HOME}:table/t"
ROLES = [f"arn:aws:iam::{account}:role/{name}" for account in (HOME, AWAY) for name in ("a", "t-a", "t-b")]
ROOTS = [f"arn:aws:iam::{account}:root" for account in (HOME, AWAY)]
OTHERS = [f"arn:aws:iam::{HOME}:user/a", "arn:aws:iam::999988887777:role/p/a"]
SERVICES = ["logs.amazonaws.com", "sns.amazonaws.com"]
ACTIONS = ["kms:Decrypt", "kms:Encrypt", "kms:DescribeKey", "kms:PutKeyPolicy", "kms:CreateGrant"]
TEXTS = ["a", "b", "A", "ab", "ba", "t-a", "7", "", HOME]
TAG = "${aws:PrincipalTag/t}"
STRING = [f"String{no}{how}" for no in ("", "Not") for how in ("Equals", "Like", "EqualsIgnoreCase")]
ARN = ["ArnEquals", "ArnLike", "ArnNotLike", "StringLike", "StringNotEquals"]
ORDER = ["Equals", "NotEquals", "LessThan", "LessThanEquals", "GreaterThan", "GreaterThanEquals"]
GLOBS = [*TEXTS, "a*", "*b", "?", "*a*"]
VARIABLES = [TAG, TAG, f"t-{TAG}", f"{TAG}*", "${aws:PrincipalTag/t, 'a'}", "${aws:PrincipalAccount}"]

#: For each key: its operators, the values that policies test, and the values that requests carry.
KEYS = {
    "kms:EncryptionContext:t": (STRING, GLOBS + VARIABLES, None),
    "kms:EncryptionContext:u": (STRING, [*GLOBS, TAG, "${kms:EncryptionContext:t}", "${aws:username}"], None),
    "kms:EncryptionContextKeys": (STRING, ["t", "u", "T", "v", "?"], None),
    "aws:PrincipalArn": (
        ARN,
        [*ROLES, *ROOTS, "arn:aws:iam::*:role/t-*", "*:user/*", f"arn:aws:iam::{HOME}:role/t-{TAG}"],
        None,
    ),
    "kms:CallerAccount": (STRING, [HOME, AWAY, "1111*", "${aws:ResourceAccount}"], None),
    "aws:PrincipalType": (STRING, ["User", "AssumedRole", "Account"], None),
    "aws:PrincipalServiceName": (STRING, [*SERVICES, "l*"], None),
    "aws:PrincipalIsAWSService": (["Bool"], ["true", "false"], None),
    "aws:PrincipalTag/t": (STRING, GLOBS, TEXTS),
    "aws:CalledVia": (STRING, [*GLOBS, TAG], TEXTS),
    "aws:MultiFactorAuthPresent": (["Bool"], ["true", "false"], ["true", "false"]),
    "aws:MultiFactorAuthAge": (
        [f"Numeric{how}" for how in ORDER],
        ["7", "8", "30"],
        ["0", "7", "7.5", "9", "31"],
    ),
    "aws:TokenIssueTime": (
        [f"Date{how}" for how in ORDER],
        ["2020-01-01", "2021-01-01T00:00:00Z"],
        ["2019-01-01", "2020-01-01", "2020-06-01", "2022-01-01"],
    ),
    "aws:SourceIp": (
        ["IpAddress", "NotIpAddress"],
        ["10.0.0.0/8", "10.1.0.0/16", "0.0.0.0/0", "2001:db8::/32"],
        ["10.1.0.1", "10.2.0.1", "11.0.0.1", "2001:db8::1", "::1"],
    ),
}


def few(rng, choices, most=2):
    return rng.sample(choices, rng.randint(1, min(most, len(choices))))


def random_statement(rng, keys, *, identity):
    statement = {"Effect": rng.choice(["Allow", "Allow", "Deny"]), "Condition": {}}
    statement[rng.choice(["Action"] * 5 + ["NotAction"])] = few(rng, [*ACTIONS, "*", "*", "kms:De*"])
    statement[rng.choice(["Resource"] * 9 + ["NotResource"])] = rng.choice(["*"] * 6 + [KEY, "*:table/*"])
    if not identity:
        named = {"AWS": few(rng, [*ROLES, *ROOTS, HOME])}
        element = rng.choice(["Principal"] * 7 + ["NotPrincipal"])
        statement[element] = rng.choice(["*", "*", named, named, {"Service": SERVICES[0]}])
    for key in rng.sample(keys, rng.randint(0, 3)):
        operators, values, _ = KEYS[key]
        prefix = rng.choice(["", "", "", "ForAnyValue:", "ForAllValues:"])
        operator = prefix + rng.choice(operators) + rng.choice(["", "", "", "IfExists"])
        if rng.random() < 0.1:
            operator, values = "Null", ["true", "false"]
        statement["Condition"].setdefault(operator, {})[key] = few(rng, values)
    return statement


def random_access(rng, keys):
    def policy(most, **kind):
        statements = [random_statement(rng, keys, **kind) for _ in range(rng.randint(1, most))]
        return parse_policy({"Version": "2012-10-17", "Statement": statements})

    constraint = {rng.choice(["context_subset", "context_equals"]): {"t": "a"}}
    grant = Grant(rng.choice(ROLES + ROOTS), ("Decrypt", "DescribeKey"), **constraint)
    return Access(
        policy(5, identity=False),
        [policy(2, identity=True)] * rng.randint(0, 1),
        rng.random() < 0.6,
        [grant] * (rng.random() < 0.2),
    )


def random_request(rng, action, resource):
    principal = rng.choice(ROLES + ROOTS + OTHERS + SERVICES)
    names = rng.sample([rng.choice("tT"), "u", "v"], rng.randint(0, 3))
    conditions = {
        key: tuple(few(rng, values, 3 if key == "aws:CalledVia" else 1))
        for key, (_, _, values) in KEYS.items()
        if values and rng.random() < 0.7 and not (principal in SERVICES and "PrincipalTag" in key)
    }
    return Request(principal, action, resource, {name: rng.choice(TEXTS) for name in names}, conditions)
