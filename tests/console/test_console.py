"""The web console, in real Chromium."""

import base64
import contextlib
import http.client
import http.server
import itertools
import json
import re
import threading
from urllib.parse import urlsplit
from xml.sax.saxutils import quoteattr

import pytest
from playwright.sync_api import expect

from support import EXAMPLES, eventually, oneflow, rspecs, volumes
from support.browser import chromium, drop, visitor
from support.federation import Federation
from support.site import Site

V1 = "/tessera/v1"
MARKUP = '<img src=x onerror="a()">/&'
LAB = f"""<rspec xmlns="http://www.geni.net/resources/rspec/3" type="request">
  <node client_id={quoteattr(MARKUP)}>
    <sliver_type name="&lt;b&gt;odd&lt;/b&gt;"/>
    <interface client_id="a"><ip address="10.7.0.1" netmask="255.255.255.0"/></interface>
    <services><execute shell="sh" command="echo '&lt;i&gt;up' $((6 * 7))"/></services>
  </node>
  <node client_id="peer">
    <interface client_id="b"><ip address="10.7.0.2" netmask="255.255.255.0"/></interface>
  </node>
  <link client_id="&lt;script&gt;">
    <interface_ref client_id="a"/><interface_ref client_id="b"/>
    <property source_id="a" dest_id="b" capacity="5000"/>
    <property source_id="b" dest_id="a" capacity="5000"/>
  </link>
</rspec>"""


@pytest.fixture(scope="module")
def site():
    """One of its own, as these tests count what an administrator sees."""
    with contextlib.closing(Site({"pools.warm.size": 1})) as own:
        yield own.start()


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def new_page(browser):
    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(visitor(browser, **options))


@pytest.fixture
def console(site, new_page):
    """Opens the console as a user, or as the machine's own administrator."""

    def sign_in(user=None, **options):
        page = new_page(**options)
        page.goto(link(site, user))
        expect(page.get_by_role("heading", name="Slices")).to_be_visible()
        return page

    return sign_in


def link(site, user=None):
    return site.run("console", *(["--as", user.folder] if user else [])).stdout.strip()


def upload(text):
    return {"base64": base64.b64encode(text.encode()).decode()}


def start(user):
    """Starts the lab in a slice that is named after the user."""
    started = user.http("POST", f"{V1}/slices/{user.name}/start", upload(LAB))
    assert started.status == 200, started.body


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def confirm(page, verb):
    press(page, verb)
    page.get_by_role("dialog").get_by_role("button", name=verb).click()


def type_in_node(page, command, answer):
    expect(page.locator(".rows")).to_contain_text("$")
    page.keyboard.type(command + "\n")
    expect(page.locator(".rows")).to_contain_text(answer)


def open_terminal(page, name):
    page.get_by_role("link", name=name, exact=True).click()
    press(page, "peer, ready")
    press(page, "Open terminal")
    type_in_node(page, "echo $((40 + 2))$USER", f"42{name}")


def socket_opens(page, url, protocols):
    script = """([url, protocols]) => new Promise((resolve) => {
        const socket = new WebSocket(url, protocols);
        socket.onopen = () => resolve(true);
        socket.onerror = () => resolve(false);
    })"""
    return page.evaluate(script, [url, protocols])


def secret(page):
    return page.evaluate("localStorage.getItem('tessera-session')")


def test_from_a_dropped_file_to_typing_in_a_node(site, console):
    user = site.user()
    page = console(user)
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    page.get_by_role("navigation").get_by_role("link", name="New experiment").click()
    drop(page, "broken.xml", "<rspec><node")
    expect(page.get_by_role("alert")).to_contain_text("Cannot build broken.xml")

    drop(page, "my <lab>.xml", LAB)
    expect(page.get_by_role("list", name="Warnings")).to_contain_text("<b>odd</b>")
    for label in ["10.7.0.1/24", "10.7.0.2/24", "5 Mbit/s"]:
        expect(page.locator(".canvas")).to_contain_text(label)
    assert user.http("GET", f"{V1}/slices").json == []

    press(page, "Start")
    expect(page.get_by_text("2 of 2 nodes ready")).to_be_visible()
    expect(page.get_by_text("7 days left").or_(page.get_by_text("23 hours left"))).to_be_visible()
    press(page, f"{MARKUP}, ready")
    expect(page.locator("aside h2")).to_have_text(MARKUP)
    expect(page.locator(".log pre")).to_have_text("<i>up 42")
    port = user.http("GET", f"{V1}/slices/my-lab").json["nodes"][0]["port"]
    expect(page.locator(".copyable code")).to_have_text(f"ssh -p {port} {user.name}@localhost")
    user.ssh({"port": str(port), "username": user.name, "hostname": "localhost"}, "true")

    press(page, "Open terminal")
    type_in_node(page, "ping -c1 10.7.0.2", "1 received")
    type_in_node(page, r"printf '\033[1m<%s>\033[0m\n' u", "<u>")
    expect(page.locator(".rows .bold", has_text="<u>")).to_have_count(1)
    page.keyboard.type("echo asleep$((1 + 1)); sleep 1000\n")
    expect(page.locator(".rows")).to_contain_text("asleep2")
    page.keyboard.press("Control+c")
    type_in_node(page, "echo awake$((1 + 2))", "awake3")
    expect(page.locator(".plot svg")).to_have_count(3)
    expect(page.locator(".plot", has_text="Memory")).to_contain_text("MiB")
    expect(page.locator("main").locator("img, script, b, i, u")).to_have_count(0)

    press(page, "Renew")
    page.get_by_label("Days from now").fill("30")
    page.keyboard.press("Enter")
    expect(page.locator(".lease")).to_contain_text(re.compile("(29|30) days left"))
    confirm(page, "Restart")
    expect(page.get_by_role("button", name="Reconnect")).to_be_visible()
    expect(page.get_by_text("2 of 2 nodes ready")).to_be_visible()
    confirm(page, "Delete")
    expect(page.get_by_text("No slices yet")).to_be_visible()
    assert {urlsplit(url).netloc for url in asked} == {urlsplit(page.url).netloc}


def test_a_link_works_once_and_a_password_works_too(site, new_page):
    user = site.user()
    once, first, second = link(site, user), new_page(), new_page(ignore_https_errors=True)
    first.goto(once)
    expect(first.locator("#account")).to_contain_text(user.name)
    assert "link=" not in first.url
    second.goto(once)
    expect(second.get_by_role("alert")).to_contain_text("has been used")

    second.goto(f"{site.url}/console")
    second.get_by_label("User name").fill(user.name)
    second.get_by_label("Password").fill("not it")
    second.keyboard.press("Enter")
    expect(second.get_by_role("alert")).to_contain_text("is wrong")
    second.get_by_label("Password").fill(user.password)
    second.keyboard.press("Enter")
    expect(second.locator("#account")).to_contain_text(user.name)

    news = f"wss://localhost:{site.port}/console/news"
    assert socket_opens(second, news, ["tessera", secret(second)])

    foreign = {"Sec-Fetch-Site": "cross-site"}
    assert user.http("POST", "/console/session", {}).status == 200
    assert user.http("POST", "/console/session", {}, headers=foreign).status == 403
    session = {"auth": None, "headers": {"X-AUTH-TOKEN": secret(second)}}
    assert user.http("GET", f"{V1}/slices", **session).status == 200
    for path in [f"{V1}/tokens", f"{V1}/console/link", "/console/session"]:
        assert user.http("POST", path, {}, **session).status == 403
    assert user.http("POST", f"{V1}/console/listener", {}).status == 403
    assert user.http("GET", f"{V1}/tickets", **session).status == 403
    press(second, "Sign out")
    expect(second.get_by_role("heading", name="Sign in")).to_be_visible()
    assert user.http("GET", f"{V1}/slices", **session).status == 401


def test_a_terminal_is_for_a_slices_own_users_while_it_runs(site, console):
    user = site.user()
    start(user)
    page, admin = console(user), console()
    open_terminal(page, user.name)

    admin.get_by_role("link", name=user.name, exact=True).click()
    press(admin, "peer, ready")
    expect(admin.locator("aside")).to_contain_text("You have no login")
    url = f"ws://{urlsplit(page.url).netloc}/console/terminal/{user.name}/peer?rows=9&columns=9"
    assert socket_opens(page, url, ["tessera", secret(page)])
    assert not socket_opens(admin, url, ["tessera", secret(admin)])
    assert not socket_opens(page, url, ["tessera"])
    assert site.user().http("GET", f"{V1}/slices/{user.name}/nodes/peer/logs").status == 403

    confirm(admin, "Shut down")
    expect(page.locator(".terminal")).to_contain_text("takes no logins")
    press(admin, "Resume")
    expect(page.get_by_text("2 of 2 nodes ready")).to_be_visible()
    press(page, "Reconnect")
    expect(page.locator(".rows")).not_to_contain_text(f"42{user.name}")
    type_in_node(page, "echo again$((1 + 1))", "again2")

    last_words = []
    page.on("websocket", lambda it: it.on("framereceived", last_words.append))
    assert socket_opens(page, url, ["tessera", secret(page)])
    site.run("user", "revoke", user.name)
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
    eventually(
        lambda: page.title() and any("session has ended" in said for said in last_words),
        "the terminal to be cut",
    )


def test_an_administrator_sees_the_whole_site(site, console, tmp_path):
    user, federation = site.user(), Federation(tmp_path)
    start(user)
    site.run("trust", "add", federation.root.certificate)
    volumes.Volume(user, name="results")
    service = oneflow.Flow(user).run(oneflow.role("web"))
    page = console()
    page.get_by_role("link", name=service.slice).click()
    expect(page.get_by_text("1 of 1 node ready")).to_be_visible()
    expect(page.locator(".lease")).to_have_text("No end")
    renewal = {"until": "2999-01-01T00:00:00Z"}
    assert user.http("POST", f"{V1}/slices/{service.slice}/renew", renewal).status == 404
    page.get_by_role("link", name="Site").click()
    expect(page.locator(".gauge svg")).to_have_count(4)
    shown = {
        "tickets": user.name,
        "pools": "warm1 of 1",
        "services": f"runningweb \N{MULTIPLICATION SIGN} 1{user.name}",
        "packages": user.http("GET", "/packages").json[0]["name"],
        "volumes": "results",
        "images": "default",
        "users": user.name,
        "trust": federation.name,
        "audit": user.name,
    }
    for section, text in shown.items():
        tab = page.get_by_role("link", name=section)
        tab.click()
        expect(tab).to_have_attribute("aria-current", "page")
        expect(page.locator("main .card")).to_contain_text(text)


def assert_drawn_apart(page, source):
    expect(page.get_by_role("heading", name=source)).to_be_visible()
    expect(page.locator(".node")).to_have_count(100)
    boxes = page.evaluate(
        """[...document.querySelectorAll(".node rect")]
            .map((it) => it.getBoundingClientRect().toJSON())"""
    )
    for a, b in itertools.combinations(boxes, 2):
        left, right = sorted([a, b], key=lambda box: box["x"])
        assert left["right"] < right["left"] or abs(a["y"] - b["y"]) > a["height"]


def test_a_hundred_nodes_are_drawn_apart_and_fit_a_narrow_screen(site, console):
    page = console(site.user(), viewport={"width": 1400, "height": 900})
    page.get_by_role("navigation").get_by_role("link", name="New experiment").click()
    page.locator("input[type=file]").set_input_files(EXAMPLES / "grid.xml")
    assert_drawn_apart(page, "grid.xml")
    drop(page, "lan.xml", rspecs.lan(100))
    assert_drawn_apart(page, "lan.xml")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_a_long_file_name_gets_the_slice_name_that_up_gives(site, console):
    page = console(site.user())
    for part, rspec, name in [
        (1, rspecs.SINGLE, "networking-assignme$"),
        (2, rspecs.PAIR, "networking-ass-[0-9a-f]{4}$"),
    ]:
        page.get_by_role("navigation").get_by_role("link", name="New experiment").click()
        expect(page.get_by_text("Drop an RSpec here")).to_be_visible()
        drop(page, f"networking-assignment-part-{part}.xml", rspec)
        expect(page.get_by_label("Slice name")).to_have_value("networking-assignme")
        press(page, "Start")
        expect(page).to_have_url(re.compile(name))


def test_the_keyboard_reaches_a_terminal_and_leaves_it(site, console):
    user = site.user()
    start(user)
    page = console(user)

    def tab_to(role, name):
        target = page.get_by_role(role, name=name, exact=True)
        expect(target).to_be_visible()
        for _ in range(20):
            page.keyboard.press("Tab")
            if target.evaluate("it => it === document.activeElement"):
                return
        pytest.fail(f"Tab never reaches {name}")

    expect(page.get_by_text("ready", exact=True)).to_be_visible()
    tab_to("link", user.name)
    page.keyboard.press("Enter")
    tab_to("button", f"{MARKUP}, ready")
    for key in ["ArrowLeft", "ArrowRight"]:
        if page.locator(".node:focus title").text_content() == MARKUP:
            page.keyboard.press(key)
    page.keyboard.press("Enter")
    tab_to("button", "Open terminal")
    page.keyboard.press("Enter")
    type_in_node(page, "echo at-$(hostname -s)", "at-peer")
    page.keyboard.press("Shift+Tab")
    expect(page.get_by_role("button", name="Close")).to_be_focused()


class Elsewhere(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<form method=post enctype=text/plain><input></form><iframe></iframe>")

    def log_message(self, *_):
        pass


def test_another_origin_cannot_act_through_a_signed_in_browser(site, console):
    user = site.user()
    page = console(user, http_credentials={"username": user.name, "password": user.password})
    host, stolen = urlsplit(page.url).netloc, secret(page)
    tokens = f"http://{host}{V1}/tokens"
    assert page.goto(tokens).status == 200, "the browser now remembers the password"

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Elsewhere) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        other.shutdown()
    assert not socket_opens(page, f"ws://{host}/console/news", ["tessera", stolen])
    page.evaluate(
        "url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include'}).catch(Error)",
        tokens,
    )
    with page.expect_response(tokens) as posted:
        page.evaluate(
            """(url) => {
                Object.assign(document.querySelector("input"), {name: '{"label": "', value: '"}'});
                Object.assign(document.forms[0], {action: url}).submit();
            }""",
            tokens,
        )
    assert posted.value.status == 403
    assert user.http("GET", f"{V1}/tokens").json == []


def test_plain_http_answers_only_to_this_machines_names(site):
    address = urlsplit(link(site)).netloc

    def get(host):
        with contextlib.closing(http.client.HTTPConnection(address)) as connection:
            connection.request("GET", "/console", headers={"Host": host})
            return connection.getresponse()

    assert get("rebound.example:80").status == 421
    policy = get("localhost:8080").headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy


def test_drawings_take_odd_shapes_and_refuse_nonsense(site):
    user = site.user()

    def post(what, **body):
        return user.http("POST", f"/console/{what}", body)

    for points, edges in [(0, []), (1, [[0, 0]]), (5, [[0, 1], [1, 0], [2, 3]])]:
        places = post("layout", points=points, edges=edges).json
        assert len({json.dumps(place) for place in places}) == points
    assert post("layout", points=2, edges=[[0, 2]]).status == 400
    assert post("layout", points=10**9, edges=[]).status == 400
    for lines in [[], [[]], [[[0, 0]]], [[[1e12, 1e12], [0, 1e-300]]]]:
        assert "<svg" in post("plot", size=[0, 65535], span=1, top=1, lines=lines).json
    assert post("plot", size=[99, 99], span=0, top=1, lines=[]).status == 400


def test_a_slice_is_not_started_or_renewed_by_a_stranger(site):
    owner, stranger = site.user(), site.user()
    path = f"{V1}/slices/{owner.slice(owner.name).name}"
    assert stranger.http("POST", f"{path}/start", upload(LAB)).status == 403
    start(owner)
    assert owner.http("POST", f"{path}/start", upload(LAB)).status == 409
    for order, body in [("renew", {"until": "2999-01-01T00:00:00Z"}), ("restart", {})]:
        assert stranger.http("POST", f"{path}/{order}", body).status == 403
    assert owner.http("POST", f"{path}/renew", {"until": "2999-01-01T00:00:00Z"}).status == 400
