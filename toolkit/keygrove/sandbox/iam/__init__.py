"""IAM: roles, their policies, and who a caller is."""
