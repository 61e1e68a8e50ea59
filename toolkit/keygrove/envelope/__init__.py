"""The runtime: envelope format, cache, key store and KMS client."""
