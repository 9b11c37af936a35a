"""A lowered model: reading, checking, describing and saving it."""
