"""Accidents with the data folder, while nodes run in a scope."""

import pytest

from support.stock_labs import NOTHING_RUNS, Lab, scopes


@pytest.mark.parametrize("user", ["root", "mira"])
def test_a_moved_folder_adopts_and_a_deleted_one_is_cleared(installed, root, user):
    with installed.login(user) as login:
        lab = Lab(login, "tessera --data work/first")
        lab.up()
        before = lab.boot()
        login.run(f"{lab.tessera} stop; mv work/first work/second")
        moved = Lab(login, "tessera --data work/second")
        assert moved.boot() == before

        login.run("chmod -R u+rwx work/second; rm -rf work/second")
        assert "3 running nodes" in login.said(f"{moved.tessera} stop --destroy")
    root.wait(NOTHING_RUNS)
    assert scopes(root) == []
