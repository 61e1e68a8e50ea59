"""The exact search for a request that policies allow. `solver` is the way in."""
