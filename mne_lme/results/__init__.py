"""What users get back: classes whose methods call the steps, and their files."""
