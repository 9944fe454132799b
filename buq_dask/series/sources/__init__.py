"""Series that need no file of the user's: the paper's download, and synthetic ones."""
