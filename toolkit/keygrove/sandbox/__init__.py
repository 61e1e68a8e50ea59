"""A local stand-in for AWS. Not for real secrets."""
