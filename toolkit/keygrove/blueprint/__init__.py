"""From a hierarchy to every key, policy, grant and role, as plain data. Makes no network calls."""
