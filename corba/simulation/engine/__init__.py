"""The engine, on which traces, jobs and the paper's experiments run. It reads no files."""
