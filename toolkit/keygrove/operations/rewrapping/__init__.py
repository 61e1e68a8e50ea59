"""Moving stored envelopes to the active key version."""
