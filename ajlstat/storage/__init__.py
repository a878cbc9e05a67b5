"""The saved file: an archive, the document in it, and migrations from earlier versions."""
