"""What a blueprint lets anyone do: the proof, who can read, and what a change adds or removes."""
