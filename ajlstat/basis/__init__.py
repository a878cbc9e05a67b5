"""Functions of time: smooth parts, breaks and roughness."""
