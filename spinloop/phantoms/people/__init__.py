"""A subject as noisy as a real person. docs/person.md gives the source of each number."""
