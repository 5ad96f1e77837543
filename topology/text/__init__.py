"""From the bytes of a user's file to plain values, whatever the file describes."""
