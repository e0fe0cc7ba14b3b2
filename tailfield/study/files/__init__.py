"""Study files: reading, checking, drafting and running them."""
