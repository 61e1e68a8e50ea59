"""The hierarchy file: its schema, loading, and editing in place. Makes no network calls."""
