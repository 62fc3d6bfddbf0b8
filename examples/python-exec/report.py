"""An agent that is only a script: the task on standard input, the user in
variables, the answer on standard output. A non-zero exit fails the task."""

import os
import sys
from urllib.parse import unquote


def fact(name):
    return unquote(os.environ["TRUSTMESH_" + name])


def facts(name):
    # Split first: a comma inside an item is encoded.
    return [unquote(item) for item in os.environ["TRUSTMESH_" + name].split(",") if item]


def say(line):
    # Flushing sends the line to the caller now.
    print(line, flush=True)


sys.stdin.reconfigure(encoding="utf-8")
sys.stdout.reconfigure(encoding="utf-8")

words = sys.stdin.read().split()
if not words:
    sys.exit("there is nothing to report on: send some text")

say(f"Report for {fact('NAME')} ({fact('USER')})")
say(f"Roles: {', '.join(facts('ROLES')) or 'none'}")
say(f"Asked through: {', '.join(facts('CHAIN')) or 'no other agent'}")
say(f"Words: {len(words)}")
