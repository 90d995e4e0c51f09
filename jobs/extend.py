#!/usr/bin/env python3
"""`thundertok extend` as a Ray job. It takes the same flags.

ray job submit --working-dir . -- python jobs/extend.py MODEL CORPUS --output DIR
"""

from launcher import run_job

if __name__ == "__main__":
    run_job("extend")
