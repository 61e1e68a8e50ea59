"""`audit`: holds a live account against the blueprint. It only reads."""
