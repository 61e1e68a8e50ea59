"""Runs the Pulumi program on the sandbox: the stand-in for the `aws` provider, and its two engines."""
