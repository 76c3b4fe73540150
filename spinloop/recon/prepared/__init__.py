"""Each image's samples after the corrections of its readout, in the form that the solvers take."""
