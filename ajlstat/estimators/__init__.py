"""The paper's stages and tuning, and the default fit's screen and shape search."""
