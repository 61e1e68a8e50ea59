"""Small hierarchy files for tests."""

import textwrap
from pathlib import Path

import pytest

from keygrove.blueprint.build import build_blueprint, build_blueprints
from keygrove.errors import InvalidFileError
from keygrove.hierarchy.load import parse_hierarchy
from support.cli import REPOSITORY

EXAMPLE = (REPOSITORY / "hierarchy.yaml").read_text()
CUSTOMER_KEY = "arn:aws:kms:us-east-1:444455556666:key/1234abcd-12ab-34cd-56ef-1234567890ab"
PARTNER = "arn:aws:iam::999988887777:role/analytics"
NOWHERE = Path("nowhere/hierarchy.yaml")


def hierarchy_text(*tenants, environment="", application="app", roles=""):
    """One environment, `prod`. Each of `tenants` is a line; the first is line 12."""
    return (
        textwrap.dedent(f"""\
        version: 1
        name: acme
        collections:
          documents: {{}}
          uploads: {{s3_prefix: "arn:aws:s3:::acme-uploads/{{tenant}}/"}}
        environments:
          prod:
            account: "111122223333"
            region: us-east-1
            roles: {{deployer: deployer, application: {application}, {roles}}}
            tenants:
        """)
        + textwrap.indent("".join(f"{tenant}\n" for tenant in tenants), " " * 6)
        + textwrap.indent(environment + "\n", " " * 4)
    )


def blueprint_of(text, environment="prod"):
    return build_blueprint(parse_hierarchy(text, NOWHERE), environment)


def faults_of(text):
    with pytest.raises(InvalidFileError) as raised:
        build_blueprints(parse_hierarchy(text, NOWHERE))
    return raised.value.faults
