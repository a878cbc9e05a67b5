"""Terms and columns to a `Study`, and the `Recipe` that encodes new data in the same way."""
