"""`keygrove lint`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from keygrove.cli.findings import FindingsFormat, FindingsOutput, exit_on_errors, print_findings
from keygrove.cli.options import HIERARCHY, File
from keygrove.errors import InputError

if TYPE_CHECKING:
    from keygrove.policy.inputs.files import Survey
    from keygrove.policy.rules.rule import Rule
    from keygrove.policy.waivers import Waiver


def lint(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[PATH]...", help="Files or folders, or - for stdin. With none, the hierarchy."
        ),
    ] = None,
    account: Annotated[str | None, typer.Option(metavar="ID", help="The account that owns the keys.")] = None,
    file: File = HIERARCHY,
    env: Annotated[
        str | None, typer.Option("--env", "-e", help="Only this environment of the hierarchy.")
    ] = None,
    output: FindingsOutput = FindingsFormat.text,
    waivers: Annotated[
        Path | None,
        typer.Option(help="Accepted findings.  [default: keygrove-waivers.yaml, if there is one]"),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="PATTERN", help="Leave out files and folders; may be repeated."),
    ] = None,
    skip_unrelated: Annotated[
        bool, typer.Option("--skip-unrelated", help="Pass over named files that hold no key policy.")
    ] = False,
) -> None:
    """Check KMS key policies and grants, in files or in the hierarchy.

    Reads policies, AWS CLI output, CloudFormation templates, Terraform plans, and Pulumi previews and
    exports.
    """
    from keygrove.policy import waivers as waiving
    from keygrove.policy.inputs.files import Survey, lint_paths
    from keygrove.policy.lint import RULES
    from keygrove.policy.words import counted

    if account is not None and not re.fullmatch("[0-9]{12}", account):
        raise InputError(f"--account {account!r} is not an account id.", advice="Give its 12 digits.")
    if paths:
        survey = lint_paths(paths, account=account, exclude=exclude or (), skip_unrelated=skip_unrelated)
    else:
        survey = Survey(hierarchies=[file])
    rules = [*RULES, waiving.EXPIRED, waiving.UNUSED, *_lint_hierarchies(survey, env)]
    unreadable = any(finding.rule == "unreadable" for finding in survey.findings)
    if not (survey.files or unreadable or skip_unrelated):
        raise InputError(f"There is no key policy or grant in {', '.join(map(str, paths or ()))}.")

    folders = [*([Path()] if paths else []), *(hierarchy.parent for hierarchy in survey.hierarchies)]
    accepted = waiving.load_waivers(waivers) if waivers else waiving.waivers_in(*folders)
    # With one environment chosen, a waiver may be there for another.
    stale = waiving.stale_waivers(survey.findings, _for_lint(accepted), [] if env else survey.files)
    findings = [*waiving.waive(survey.findings, accepted), *stale]
    skipped = f"; {counted(survey.skipped, 'other file')} passed over" if survey.skipped else ""
    scope = f"in {counted(survey.checked, 'policy or grant', 'policies and grants')}{skipped}"
    print_findings(findings, output, rules=rules, scope=scope)
    if unreadable:
        raise typer.Exit(InputError.exit_code)
    exit_on_errors(findings)


def _for_lint(waivers: list[Waiver]) -> list[Waiver]:
    """`audit` reads the same file, and only it can tell whether its own waivers are needed."""
    from keygrove.operations.audit.rules import RULES

    theirs = {rule.id for rule in RULES}
    return [w for w in waivers if w.rule not in theirs and not w.file.startswith("arn:")]


def _lint_hierarchies(survey: Survey, env: str | None) -> tuple[Rule, ...]:
    """Adds their findings to the survey, and returns the rules that only hierarchies have."""
    if not survey.hierarchies:
        return ()
    from keygrove.blueprint.build import load_blueprint, load_blueprints
    from keygrove.blueprint.lint import blueprint_findings, policy_count
    from keygrove.blueprint.rules import RULES

    for path in survey.hierarchies:
        for blueprint in [load_blueprint(path, env)] if env else load_blueprints(path):
            survey.findings += blueprint_findings(blueprint)
            survey.checked += policy_count(blueprint)
        survey.files.append(str(path))
    return RULES
