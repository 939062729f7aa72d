"""The measurements behind a verdict."""
