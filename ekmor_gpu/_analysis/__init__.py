"""What is done with a model: comparing it with its circuit, simulating a netlist through it, and plots."""
