"""From the cells of meter files to profiles at even steps."""
