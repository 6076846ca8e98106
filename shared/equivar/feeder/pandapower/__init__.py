"""pandapower networks, from its JSON files and from its built-in examples."""
