"""A pytest plugin that makes a skip fail when `CI` is `true`.

A test that skips for lack of `../shared`, a tool or root is a convenience on a developer's machine.
In CI it would hide that the test no longer runs. Every way to skip is covered, so a new test needs
to do nothing. The one exception is `skip_on_this_kernel`.
"""

import os

import pytest

KERNEL = "NOT RUN on this kernel: "


def skip_on_this_kernel(reason):
    """Skips, in CI too, for lack of something that neither a package nor root can provide."""
    __tracebackhide__ = True
    pytest.skip(KERNEL + reason)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return _fail_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return _fail_if_skipped_in_ci((yield))


def _fail_if_skipped_in_ci(report):
    # pytest reports an expected failure as a skip, although the test ran.
    if os.environ.get("CI") == "true" and report.skipped and not hasattr(report, "wasxfail"):
        path, line, reason = report.longrepr
        if KERNEL not in reason:
            report.outcome = "failed"
            report.longrepr = f"{path}:{line}: a test may not skip when CI=true. {reason}"
    return report
