"""What is read off the bands: their edges, and their levels and character along a path."""
