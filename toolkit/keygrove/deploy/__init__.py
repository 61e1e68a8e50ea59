"""From a blueprint to Pulumi resources, with the guard against plans that lose a key."""
