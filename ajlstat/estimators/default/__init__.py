"""The estimator behind `AJL.fit`: screens, a search for shapes and jumps, robust tests, and a refit."""
