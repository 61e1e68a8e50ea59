"""Checks on meaning: what fits the schema, and would still lose data, leak it, or be refused by AWS."""
