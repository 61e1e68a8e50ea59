# Prometheus alert rules for keygrove. `keygrove metrics --alert-rules` prints this file.
groups:
  - name: keygrove
    rules:
      # increase() misses a counter that is first scraped above zero, so new series are looked at too.
      - alert: KeygroveAccessDenied
        expr: |
          sum by (key_alias) (
            increase(kms_api_errors_total{error_code=~"AccessDenied.*"}[10m]) > 0
            or (kms_api_errors_total{error_code=~"AccessDenied.*"} > 0 unless kms_api_errors_total offset 10m)
          )
        labels:
          severity: critical
        annotations:
          summary: "KMS denied a request on {{ $labels.key_alias }}."
          description: "A grant was revoked, a policy changed, or a caller used another tenant's context. Run keygrove audit."

      # The gauge comes from KMS, and so covers every caller. The counter covers those that export metrics.
      - alert: KeygroveRootKeyUsed
        expr: |
          count by (key_alias) (
            time() - kms_root_key_last_use_timestamp < 3600
            or changes(kms_root_key_last_use_timestamp[1h]) > 0
            or increase(kms_decrypt_requests_total{key_alias=~"alias/[^/]+/[^/]+/root/.+"}[1h]) > 0
            or (
              kms_decrypt_requests_total{key_alias=~"alias/[^/]+/[^/]+/root/.+"} > 0
              unless kms_decrypt_requests_total offset 1h
            )
          )
        labels:
          severity: critical
        annotations:
          summary: "The root key {{ $labels.key_alias }} was used."
          description: "Only the provisioner uses it, to import or check key material. CloudTrail says who it was."

      - alert: KeygroveRotationOverdue
        expr: |
          max by (key_alias) (
            (time() - kms_key_rotation_last_timestamp) / kms_key_rotation_period_seconds
          ) > 1.5
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.key_alias }} is over 1.5 rotation periods old."
          description: "keygrove keys status shows which keys are due."

      - alert: KeygroveCollectionKeyOverdue
        expr: max by (environment) (keygrove_collection_key_age_ratio) > 1.5
        labels:
          severity: warning
        annotations:
          summary: "A collection key in {{ $labels.environment }} is over 1.5 rotation periods old."
          description: "keygrove keys status shows which keys are due."

      - alert: KeygroveRewrapStalled
        expr: |
          max by (service, old_key_alias, new_key_alias) (
            dek_rotation_progress_pct < 100
            and dek_rotation_progress_pct offset 30m
            and changes(dek_rotation_progress_pct[30m]) == 0
          )
        labels:
          severity: warning
        annotations:
          summary: "The rewrap to {{ $labels.new_key_alias }} has not moved for 30 minutes."
          description: "Run keygrove rewrap again, or keygrove keys sync if the service is keygrove-sync."

      - alert: KeygroveGaugesIncomplete
        expr: min by (environment) (keygrove_gauges_complete) == 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: "keygrove metrics cannot read all of {{ $labels.environment }}."
          description: "The alerts on rotation and the root key are blind meanwhile. Its log gives the cause."
