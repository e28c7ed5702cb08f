"""What the buttons do, as steps that know nothing of operators or panels."""
