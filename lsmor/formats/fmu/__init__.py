"""A small model as an FMI 2.0 unit: its equations, their description, and the archive that holds both."""
