"""The rules. `policy.lint` lists them and runs them."""
