"""The parts of the `opendss` format that need the engine, which is an optional extra.

`placing` puts a study's DERs into its model. `check` runs the script that results: as the time
series of `series`, which `inputs` gives whatever the model's own shapes do not.
"""
