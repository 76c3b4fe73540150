"""What the builders share: pulses, gradients, readouts and the writer."""
