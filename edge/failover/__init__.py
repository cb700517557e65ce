"""Finding cut data paths, and going round them."""
