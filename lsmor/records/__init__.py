"""The plain records that a reduction leaves, which the report and the storage both read."""
