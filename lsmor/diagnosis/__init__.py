"""What a model needs before it can be reduced: repairs, refusals, and the split of its awkward parts."""
