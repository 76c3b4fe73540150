"""What a scan acquired: its trajectory, the roles of its readouts, its slices, and its frames."""
