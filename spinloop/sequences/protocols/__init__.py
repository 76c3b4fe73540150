"""The built-in protocols, one builder to a file."""
