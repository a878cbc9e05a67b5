"""The `Study`, its working model, and products with the design."""
