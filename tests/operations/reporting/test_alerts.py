"""The shipped alert rules, run by promtool."""

import json
import re
import shutil
import subprocess

import pytest
import yaml
from prometheus_client import CollectorRegistry

from keygrove import Metrics
from keygrove.operations.reporting.gauges import ALERT_RULES, Gauges
from support.cli import keygrove
from support.deployed import deployed
from support.hierarchies import hierarchy_text

RULES = yaml.safe_load(ALERT_RULES.read_text())["groups"][0]["rules"]
TENANT, ROOT = 'key_alias="alias/acme/prod/tenant/root/1"', 'key_alias="alias/acme/prod/root/1"'
DENIED = f'kms_api_errors_total{{{TENANT},error_code="AccessDeniedException"}}'
ROTATED, PERIOD = (f"kms_key_rotation_{name}{{{TENANT}}}" for name in ("last_timestamp", "period_seconds"))
LAST_USE = f"kms_root_key_last_use_timestamp{{{ROOT}}}"
PROGRESS = 'dek_rotation_progress_pct{service="s",old_key_alias="a",new_key_alias="b"}'
COLLECTIONS, COMPLETE = (
    f'keygrove_{name}{{environment="prod"}}' for name in ("collection_key_age_ratio", "gauges_complete")
)

#: Each series has a sample a minute from time 0, and the alerts are read at minute 120.
CASES = {
    "one more denial": ("AccessDenied", {DENIED: "0x115 1x5"}),
    "a denial before the first scrape": ("AccessDenied", {DENIED: "_x116 1x5"}),
    "an old denial": (None, {DENIED: "0x60 1x60"}),
    "throttling": (None, {DENIED.replace("AccessDenied", "Throttling"): "0+1x120"}),
    "the root was just used": ("RootKeyUsed", {LAST_USE: "_x118 7000x3"}),
    "KMS reports a use late": ("RootKeyUsed", {LAST_USE: "0x110 60x10"}),
    "the root was used long ago": (None, {LAST_USE: "60x120"}),
    "a counted decrypt on the root": ("RootKeyUsed", {f"kms_decrypt_requests_total{{{ROOT}}}": "3x110 4x10"}),
    "a first decrypt on the root": ("RootKeyUsed", {f"kms_decrypt_requests_total{{{ROOT}}}": "_x110 1x11"}),
    "decrypts by a tenant called root": (None, {f"kms_decrypt_requests_total{{{TENANT}}}": "0+5x120"}),
    "1.6 periods": ("RotationOverdue", {ROTATED: "0x120", PERIOD: "4500x120"}),
    "1.44 periods": (None, {ROTATED: "0x120", PERIOD: "5000x120"}),
    "an overdue collection key": ("CollectionKeyOverdue", {COLLECTIONS: "1.6x120"}),
    "a collection key that is only due": (None, {COLLECTIONS: "1.4x120"}),
    "a rewrap that stopped": ("RewrapStalled", {PROGRESS: "0+1x40 40x80"}),
    "a slow rewrap": (None, {PROGRESS: "0+0.01x120"}),
    "a finished rewrap": (None, {PROGRESS: "0+5x20 100x100"}),
    "a rewrap that has just begun": (None, {PROGRESS: "_x110 0x11"}),
    "a blind exporter": ("GaugesIncomplete", {COMPLETE: "1x60 0x60"}),
    "one failed reading": (None, {COMPLETE: "1x114 0x6"}),
}


@pytest.mark.skipif(
    not shutil.which("promtool"), reason="promtool is not on PATH; Debian's prometheus has it"
)
def test_each_alert_fires_when_it_should_and_only_then(tmp_path):
    def case(name, alert, series):
        samples = [{"labels": f'{{alertname="Keygrove{alert}"}}', "value": 1}] if alert else []
        query = 'count by (alertname) (ALERTS{alertstate="firing"})'
        return {
            "name": name,
            "interval": "1m",
            "input_series": [{"series": one, "values": values} for one, values in series.items()],
            "promql_expr_test": [{"expr": query, "eval_time": "120m", "exp_samples": samples}],
        }

    assert {f"Keygrove{alert}" for alert, _ in CASES.values() if alert} == {rule["alert"] for rule in RULES}
    (tmp_path / "rules.yaml").write_text(keygrove("metrics", "--alert-rules").out)
    tests = [case(name, *rest) for name, rest in CASES.items()]
    (tmp_path / "tests.yaml").write_text(json.dumps({"rule_files": ["rules.yaml"], "tests": tests}))
    for command in (["check", "rules", "rules.yaml"], ["test", "rules", "tests.yaml"]):
        run = subprocess.run(["promtool", *command], cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stdout + run.stderr


def test_every_series_that_a_rule_reads_is_really_exported(tmp_path):
    metrics = Metrics(CollectorRegistry())
    with metrics.kms_request("Decrypt", "alias/acme/prod/root/1", "prod"):
        pass
    with deployed(
        tmp_path, hierarchy_text("globex: {generation: 2, retiring: [{generation: 1}]}")
    ) as platform:
        gauges = Gauges(platform.workspace, max_aliases=100)
        assert gauges.read() == []
    exported = {
        sample.name
        for family in (*metrics.registry.collect(), *gauges.collect())
        for sample in family.samples
    }
    read = {name for rule in RULES for name in re.findall(r"\b(?:kms|dek|keygrove)_\w+", rule["expr"])}
    assert len(read) == 8 and read <= exported
