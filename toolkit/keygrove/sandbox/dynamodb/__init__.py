"""DynamoDB, as far as a key store needs it."""
