"""The bootstrap and cross-validation, by whole clusters."""
