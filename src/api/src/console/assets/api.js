// Calls to the server. Each shows the session's secret, and none of the browser's own credentials.

const KEY = "tessera-session";

export const V1 = "/tessera/v1";
export const hasSession = () => localStorage.getItem(KEY) !== null;

/** Fills a path with values, each of which stays one segment. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export const get = (url) => call("GET", url);
export const post = (url, body = {}) => call("POST", url, body);
export const remove = (url) => call("DELETE", url);

/** By a link, by a name and password, or with neither by the browser's client certificate. */
export async function signIn({ link, name, password }) {
  const pair = name && base64(new TextEncoder().encode(`${name}:${password}`));
  const secret = await send("/console/session", {
    method: "POST",
    headers: pair ? { authorization: `Basic ${pair}` } : {},
    credentials: link || pair ? "omit" : "same-origin",
    body: JSON.stringify({ link }),
  });
  localStorage.setItem(KEY, secret);
}

export async function signOut() {
  await remove("/console/session");
  forgetSession();
}

export function base64(bytes) {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

export function socket(url, signal) {
  const address = location.origin.replace(/^http/, "ws") + url;
  const opened = new WebSocket(address, ["tessera", localStorage.getItem(KEY)]);
  signal.addEventListener("abort", () => opened.close());
  return opened;
}

/** Runs `refresh` now and after each change to a slice, or to any, never twice at once. */
export async function follow(slice, signal, refresh) {
  let busy = false;
  let stale = false;
  async function run() {
    stale = true;
    if (busy) return;
    busy = true;
    while (stale && !signal.aborted) {
      stale = false;
      const failure = await refresh().catch((error) => error);
      document.body.classList.toggle("offline", failure?.status === 0);
    }
    busy = false;
  }
  function connect() {
    if (signal.aborted) return;
    const news = socket(slice ? path`/console/news?slice=${slice}` : "/console/news", signal);
    news.onmessage = run;
    news.onclose = () => run().then(() => setTimeout(connect, 2000));
  }
  await refresh();
  connect();
}

async function call(method, url, body) {
  const secret = localStorage.getItem(KEY);
  const headers = { "x-auth-token": secret ?? "", "content-type": "application/json" };
  try {
    return await send(url, { method, headers, credentials: "omit", body: JSON.stringify(body) });
  } catch (error) {
    if (error.status === 401 && secret === localStorage.getItem(KEY)) forgetSession();
    throw error;
  }
}

async function send(url, options) {
  const refusal = (message, status) => Object.assign(new Error(message), { status });
  const reply = await fetch(url, { cache: "no-store", ...options }).catch(() => {
    throw refusal("the server does not answer", 0);
  });
  const text = await reply.text();
  const body = reply.headers.get("content-type")?.includes("json") ? JSON.parse(text) : undefined;
  if (reply.ok) return body;
  throw refusal(body?.error?.message ?? body?.error ?? body?.message ?? text, reply.status);
}

function forgetSession() {
  localStorage.removeItem(KEY);
  dispatchEvent(new Event("signedout"));
}
