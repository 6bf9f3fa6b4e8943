// Signs the user in, and shows the page that the address names.

import { V1, get, hasSession, signIn, signOut } from "./api.js";
import { button, field, fill, h, heading, problem, toast } from "./dom.js";
import { sitePage } from "./site.js";
import { slicePage, slicesPage } from "./slice.js";
import { startPage } from "./start.js";
import { sentence } from "./words.js";

const PAGES = new Map([
  ["", slicesPage],
  ["slices", slicePage],
  ["new", startPage],
  ["site", sitePage],
]);
const main = document.querySelector("main");

let leaving = new AbortController();
let known = null;

addEventListener("hashchange", route);
addEventListener("signedout", () => {
  known = null;
  route();
});
route();

/** A page fills `view`, and ends whatever it started once `signal` says that it was left. */
async function route() {
  leaving.abort();
  const { signal } = (leaving = new AbortController());
  const view = h("div.stack");
  try {
    const refusal = await followLink();
    if (hasSession()) {
      known ??= await identify();
      if (refusal) toast(sentence(refusal.message));
      const [, name = "", subject] = location.hash.split("/").map(decodeURIComponent);
      showHeader(name);
      await (PAGES.get(name) ?? slicesPage)(view, { ...known, subject, signal });
    } else {
      showHeader();
      signInPage(view, refusal);
    }
  } catch (error) {
    fill(view, heading("This page cannot be shown"), problem(error));
  }
  if (signal.aborted) return;
  fill(main, view);
  scrollTo(0, 0);
  (view.querySelector("[data-first]") ?? main).focus({ preventScroll: true });
}

/** Resolves to the reason, if the address is a sign-in link that does not work. */
async function followLink() {
  const link = location.hash.match(/^#link=(.+)/)?.[1];
  if (!link) return null;
  history.replaceState(null, "", "#/");
  known = null;
  return signIn({ link }).catch((error) => error);
}

async function identify() {
  const [user, site] = await Promise.all([get("/console/session"), get(`${V1}/site`)]);
  return { user, site };
}

function showHeader(current) {
  const link = (name, label) => {
    const isCurrent = name === (current === "slices" ? "" : current);
    return h("a", { href: `#/${name}`, "aria-current": isCurrent && "page" }, label);
  };
  const user = known?.user;
  const links = [
    link("", "Slices"),
    link("new", "New experiment"),
    user?.admin && link("site", "Site"),
  ];
  fill(document.querySelector("header nav"), user && links);
  const account = user && [h("span.soft", user.name), button("Sign out", signOut, "quiet")];
  fill(document.querySelector("#account"), account);
}

function signInPage(view, refusal) {
  const name = h("input", {
    autocomplete: "username",
    autocapitalize: "none",
    required: "",
    "data-first": "",
  });
  const password = h("input", { type: "password", autocomplete: "current-password", required: "" });
  const outcome = h("div", refusal && problem(refusal));
  const attempt = (how) => signIn(how).then(route, (error) => fill(outcome, problem(error)));
  const onsubmit = (event) => {
    event.preventDefault();
    attempt({ name: name.value.trim(), password: password.value });
  };
  const form = h(
    "form.card.stack.sign-in",
    { onsubmit },
    heading("Sign in"),
    outcome,
    field("User name", name),
    field("Password", password),
    h("button.primary", "Sign in"),
    location.protocol === "https:" && button("Use my certificate", () => attempt({})),
    h("p.soft", "Or run ", h("code", "tessera console"), " for a link that signs you in."),
  );
  fill(view, form);
}
