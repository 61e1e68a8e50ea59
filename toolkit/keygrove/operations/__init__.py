"""What operators do to a deployed environment: onboarding, rotation, the root ceremony, audit."""
