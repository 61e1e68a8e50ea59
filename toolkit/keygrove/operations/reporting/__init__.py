"""What is told about an environment: its cost, its gauges and the report for auditors."""
