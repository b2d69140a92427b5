"""Linear-Gaussian models: operators, lifts, POD and their Pyro counterparts."""
