"""The Bloch engine: isochromats, one step at a time."""
