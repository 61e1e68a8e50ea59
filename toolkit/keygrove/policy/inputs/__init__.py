"""Finds key policies and grants in the files that other tools write."""
