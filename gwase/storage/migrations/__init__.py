"""All that the stored files of earlier formats need. Their pieces are read, and never changed."""
