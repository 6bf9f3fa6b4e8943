"""Shell lines that several tests run in a node."""

# A program that takes a moment to save its work when it is told to end. It sleeps in the
# background, as a shell runs a trap only once its foreground command has ended.
SAVER = """
saver='trap "sleep 1; echo saved >work; exit" TERM; touch running
    while :; do sleep 99 & wait; done'
setsid sh -c "$saver" >/dev/null 2>&1 &
until [ -e running ]; do sleep 0.1; done
"""
