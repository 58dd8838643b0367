"""What `auto` concludes."""
