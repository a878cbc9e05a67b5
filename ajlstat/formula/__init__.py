"""Formula text and tables in; checked arrays, and the recipe to encode new data, out."""
