"""What the simulation study and the sleep analysis need beyond the package."""
