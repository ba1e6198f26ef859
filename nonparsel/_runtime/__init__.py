"""Threads and progress, the caller's frame, array types, and the words of messages."""
