"""Small tools for every room: checks, trees, users' functions and atomic files."""
