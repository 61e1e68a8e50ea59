"""The CloudHSM ceremony, and the key material that is imported into KMS."""
