"""What can be known of a project without running it: its layout, language and history; and private copies of it."""
