"""Studies: a feeder, its DERs, a voltage band and profiles, read from TOML."""
