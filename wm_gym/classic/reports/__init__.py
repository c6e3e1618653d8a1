"""The pages, sentences and pictures of the classic route."""
