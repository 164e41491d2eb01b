"""The steps from the system as given to the one that is projected. Each carries its maps."""
