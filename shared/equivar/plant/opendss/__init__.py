"""The OpenDSS engine with a built circuit in it, as a plant. `feeder.opendss` reads the scripts."""
