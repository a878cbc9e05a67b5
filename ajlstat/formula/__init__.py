"""Formula text to terms and their options."""
