"""The effect of a trial's treatment at each visit."""
