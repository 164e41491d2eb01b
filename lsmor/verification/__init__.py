"""The verifier, which alone says whether a result is met, proved and stable."""
