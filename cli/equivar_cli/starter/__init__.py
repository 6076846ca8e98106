"""A first study for any feeder: where the DERs go, which band to hold, and the commented file."""
