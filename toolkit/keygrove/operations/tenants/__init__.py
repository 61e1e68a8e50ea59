"""A tenant's life cycle, from onboarding to shredding."""
