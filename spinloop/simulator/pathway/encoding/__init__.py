"""The second half of the engine: from maps of the magnetisation to samples."""
