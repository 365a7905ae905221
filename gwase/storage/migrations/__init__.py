"""Reading the stored files of earlier formats. Their pieces are converted, and never rewritten."""
