"""Runs a command and writes what it used: python usage.py FILE COMMAND...

A child's peak memory is never below its parent's, so the parent has to be as small as this one.
"""

import json
import os
import sys
import time

start = time.monotonic()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    json.dump([usage.ru_utime + usage.ru_stime, time.monotonic() - start, usage.ru_maxrss // 1024], file)
sys.exit(status != 0)
