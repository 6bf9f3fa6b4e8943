"""OneFlow as others see it: Ansible's module, the OpenAPI description and the example."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import ROOT
from support.oneflow import RUNNING, Flow, Service, action, role
from support.openapi import Description


def test_ansible_instantiates_scales_and_deletes_a_service(site, tmp_path):
    user = site.user()
    flow = Flow(user)
    flow.template(role("web"), name="shop", custom_attrs={"WORD": "M|text|||"})
    made = {"template_name": "shop", "service_name": "mine", "custom_attrs": {"WORD": "hi"}}
    sign_in = {"api_url": site.url, "api_username": user.name, "api_password": user.password}

    def play(*calls):
        tasks = [{"community.general.one_service": {**sign_in, **call}} for call in calls]
        book = [{"hosts": "localhost", "gather_facts": False, "tasks": tasks}]
        (tmp_path / "play.yml").write_text(json.dumps(book))
        env = {
            **os.environ,
            "HOME": str(tmp_path),
            "LC_ALL": "C.UTF-8",
            "SSL_CERT_FILE": str(user.folder / "ca.pem"),
            "no_proxy": "localhost",
        }
        argv = [Path(sys.executable).with_name("ansible-playbook"), "play.yml"]
        done = subprocess.run(argv, cwd=tmp_path, env=env, input="", capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr

    scale = {"service_name": "mine", "role": "web", "cardinality": 2, "wait": True}
    play({**made, "mode": "640", "wait": True}, scale)
    [document] = flow.call("GET", "/service", status=200)["DOCUMENT_POOL"]["DOCUMENT"]
    assert (document["NAME"], document["PERMISSIONS"]["GROUP_U"]) == ("mine", "1")
    service = Service(flow, document["ID"])
    assert service.ssh("web-1", "echo $WORD") == "hi"
    play({"service_id": int(service.id), "state": "absent"})
    service.wait_until_gone()


def test_the_example_runs_and_replies_are_as_described(alice):
    description = Description("oneflow")
    description.check_routes(alice, "oneflow", wrong_method=501)

    def call(method, route, path, body=None):
        description.check_reply(method, route, reply := alice.http(method, path, body))
        return reply

    example = (ROOT / "docs" / "examples" / "elastic-web.json").read_bytes()
    made = call("POST", "/service_template", "/service_template", example).json["DOCUMENT"]
    with Flow(alice) as flow:
        service = flow.instantiate(f"/service_template/{made['ID']}").wait(RUNNING, worker=2)
        assert service.ssh("worker-1", "cat /tmp/page") == "hello"
        paced = action("suspend", period=600)
        call(
            "POST", "/service/{id}/role/{role}/action", f"{service.path}/role/worker/action", paced
        )
        call("GET", "/service/{id}/sched_action", f"{service.path}/sched_action")
        call("GET", "/service/{id}", service.path)
        call("GET", "/service", "/service")
        assert call("POST", "/service/{id}/scale", f"{service.path}/scale", {}).status == 400
