"""Load, train and simulate: `python examples/quickstart.py`."""

from equivar import load_study, simulate
from equivar_trainer import train

study = load_study()  # the built-in synthetic day; or load_study("study.toml")
bundle = train(study)
print(simulate(study, bundle).metrics())
