"""All that a user touches: thin faces on the layers below."""
