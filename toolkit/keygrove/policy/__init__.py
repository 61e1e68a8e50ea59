"""Policies: parse, evaluate, lint and prove. Knows KMS, not hierarchies, and makes no network calls."""
