// Figures and names, as people write them.

const short = (number) => Number(number.toPrecision(3));

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
export const nameOf = (urn) => urn?.split("+").at(-1);
export const size = (mib) => (mib < 1024 ? `${short(mib)} MiB` : `${short(mib / 1024)} GiB`);

export function sentence(text) {
  return text
    .trim()
    .replace(/^./, (first) => first.toUpperCase())
    .replace(/(?<![.])$/, ".");
}

export function moment(time) {
  const style = { dateStyle: "medium", timeStyle: "short" };
  return time ? new Date(time).toLocaleString(undefined, style) : "";
}

export const minutesTo = (time) => Math.round((new Date(time) - Date.now()) / 60_000);

export function timeLeft(time) {
  const minutes = minutesTo(time);
  const [days, hours] = [Math.floor(minutes / 1440), Math.floor(minutes / 60) % 24];
  if (!time || days > 365_000) return "No end";
  if (minutes < 0) return "Expired";
  if (days > 730) return `${count(Math.round(days / 365), "year")} left`;
  const parts = days
    ? { day: days, hour: days < 10 && hours }
    : { hour: hours, minute: minutes % 60 };
  const said = Object.entries(parts).filter(([, number]) => number);
  return `${said.map(([unit, number]) => count(number, unit)).join(" ") || "Under a minute"} left`;
}

export function shaping({ capacity_kbit: kbit, latency_us: latency, loss }) {
  const [unit, scale] =
    kbit >= 1e6 ? ["Gbit/s", 1e6] : kbit >= 1e3 ? ["Mbit/s", 1e3] : ["kbit/s", 1];
  const parts = [
    kbit && `${short(kbit / scale)} ${unit}`,
    latency && `${short(latency / 1000)} ms`,
    loss && `${short(loss * 100)}% loss`,
  ];
  return parts.filter(Boolean).join(" · ");
}

/** What one end of a link does to traffic, a line for each direction that differs. */
export function shapingOfEnd({ outbound, inbound }) {
  const [sent, received] = [outbound, inbound].map(shaping);
  if (sent === received) return sent ? [sent] : [];
  return [sent && `out ${sent}`, received && `in ${received}`].filter(Boolean);
}

/** A node counts as ready once it is up, though others of its slice are still starting. */
export function stateOf({ status, booted }) {
  if (status !== "changing") return status;
  return booted ? "ready" : "starting";
}

export function shellWord(word) {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}
