// The console. Whatever comes from the cluster is put in the page as text, never as markup.

import { Chart, compact } from "./chart.js";

/**
 * @typedef {{ id: string, linked: boolean, connections: number, max_connections: number, held_bytes: number }} RelayNode
 * @typedef {{ service: string, events: number, bytes: number, dead_letters: number, fullness: number }} Spool
 * @typedef {{ router: string, nodes: RelayNode[], spools: Spool[] | null, outcomes: Record<string, number>,
 *   send_seconds: [number | null, number][] }} Overview
 * @typedef {{ address: string, node: string, ip?: string }} Client
 * @typedef {{ message: { service?: string, text?: string, body?: string }, sender?: string, stored_at: string }} Letter
 * @typedef {{ address?: string, outcome: string, count: number, reason?: string }} Delivery
 */

/** The outcomes in each line of the chart, which is also how each is coloured. */
const LINES = [
  { name: "sent", tone: "good", outcomes: ["sent", "delivered"] },
  { name: "stored", tone: "calm", outcomes: ["stored"] },
  { name: "offline", tone: "warn", outcomes: ["offline", "expired"] },
  { name: "failed", tone: "bad", outcomes: ["rejected", "unavailable", "unknown"] },
];

/** @param {string} id */
const part = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/** @param {number[]} numbers */
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

/**
 * @param {string} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
function make(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

/**
 * @param {string[]} headings
 * @param {(Node | string)[][]} rows
 * @param {string} otherwise What is said if there are none.
 */
function table(headings, rows, otherwise) {
  if (rows.length === 0) return make("p", "note", otherwise);
  const cell = (/** @type {Node | string} */ content) =>
    make("td", typeof content !== "string" ? "" : content.length > 30 ? "long" : "short", content);
  const head = make("tr", "", ...headings.map((heading) => make("th", "", heading)));
  const body = rows.map((row) => make("tr", "", ...row.map(cell)));
  return make("table", "", make("thead", "", head), make("tbody", "", ...body));
}

/** @param {number} value From 0 to 1. */
const meter = (value) => Object.assign(make("meter", ""), { value, high: 0.85, title: `${Math.round(100 * value)}%` });

/** @param {number} bytes */
const size = (bytes) => (bytes < 1000 ? `${bytes} B` : compact(bytes).replace(/[KMB]$/, (unit) => ` ${unit === "B" ? "G" : unit}B`));

/**
 * @param {string} path
 * @param {object} [body]
 */
async function api(path, body) {
  const key = sessionStorage.getItem("key");
  /** @type {Record<string, string>} */
  const headers = key ? { authorization: `Bearer ${key}` } : {};
  const response = await fetch(`v1/${path}`, { method: body ? "POST" : "GET", headers, body: JSON.stringify(body) });
  const answer = await response.json();
  if (response.ok) return answer;
  throw Object.assign(new Error(answer.error.message), { status: response.status });
}

/**
 * Shows in a part of the page what some work comes to, or why it failed.
 * @param {string} id
 * @param {() => Promise<Node[]>} work
 */
async function show(id, work) {
  part(id).replaceChildren(...(await work().catch((error) => [make("p", "bad", error.message)])));
}

const charts = {
  connections: new Chart(part("connections-chart"), { "logged in": "good" }),
  outcomes: new Chart(part("outcomes-chart"), Object.fromEntries(LINES.map(({ name, tone }) => [name, tone]))),
  latency: new Chart(part("latency-chart"), { median: "good", "99th percentile": "warn" }),
};

/**
 * Each router counts for itself, and a balancer may give each question to another.
 * @type {Map<string, { at: number, counts: number[], rates: number[] }>}
 */
const routers = new Map();

/**
 * The rate of each line of outcomes, and then of each bucket of latency, over the routers lately heard from.
 * @param {Overview} overview
 */
function rates({ router, outcomes, send_seconds }) {
  const lines = LINES.map((line) => sum(line.outcomes.map((outcome) => outcomes[outcome])));
  const [at, counts, last] = [performance.now() / 1000, [...lines, ...send_seconds.map(([, count]) => count)], routers.get(router)];
  routers.set(router, { at, counts, rates: counts.map((count, index) => (last ? (count - last.counts[index]) / (at - last.at) : 0)) });
  for (const [id, other] of routers) if (at - other.at > 20) routers.delete(id);
  return counts.map((_, index) => sum([...routers.values()].map((other) => other.rates[index])));
}

/** @param {Overview} overview */
function draw(overview) {
  const { nodes, spools, send_seconds } = overview;
  const connections = sum(nodes.filter((node) => node.linked).map((node) => node.connections));
  const buckets = rates(overview);
  const outcomes = buckets.splice(0, LINES.length);
  const [median, tail] = [0.5, 0.99].map((share) => {
    const bucket = buckets.findIndex((_, index) => sum(buckets.slice(0, index + 1)) >= share * sum(buckets));
    return sum(buckets) > 0 ? 1000 * (send_seconds[bucket][0] || 10) : 0;
  });
  charts.connections.add([connections]);
  charts.outcomes.add(outcomes);
  charts.latency.add([median, tail]);
  part("connections").value = connections.toLocaleString("en");
  part("rate").value = compact(sum(outcomes));
  part("latency").value = median ? `≤ ${compact(median)}` : "–";

  const nodeRows = nodes.map((node) => [
    node.id,
    node.linked ? make("span", "good", "linked") : make("span", "bad", "no link"),
    node.connections.toLocaleString("en"),
    meter(node.connections / Math.max(node.max_connections, 1)),
    size(node.held_bytes),
  ]);
  part("nodes").replaceChildren(table(["Node", "State", "Connections", "Load", "Held"], nodeRows, "No node is alive."));
  const spoolRows = (spools || []).map((spool) => [
    spool.service,
    spool.events.toLocaleString("en"),
    size(spool.bytes),
    meter(spool.fullness),
    make("span", spool.dead_letters ? "bad" : "", spool.dead_letters.toLocaleString("en")),
  ]);
  const otherwise = spools ? "No service exists yet." : "The store cannot be reached.";
  part("spools").replaceChildren(table(["Service", "Unsettled", "Size", "Fullness", "Dead letters"], spoolRows, otherwise));
}

async function refresh() {
  const failure = await api("overview").then(draw).catch((error) => error);
  const needsKey = Boolean(failure) && [401, 403].includes(failure.status);
  if (needsKey || !failure) {
    part("login").hidden = !needsKey;
    /** @type {HTMLElement} */ (document.querySelector("main")).hidden = needsKey;
  }
  const live = `Live; rates are from ${routers.size} router${routers.size === 1 ? "" : "s"}`;
  const trouble = needsKey ? sessionStorage.getItem("key") && failure.message : "The router does not answer. Trying again…";
  Object.assign(part("status"), { className: failure ? "bad" : "", textContent: failure ? trouble : live });
  if (!needsKey) setTimeout(refresh, 1000);
}

/** @param {string} address */
function showMailbox(address) {
  return show("mailbox", async () => {
    /** @type {{ letters: Letter[] }} */
    const { letters } = await api(`mailbox?${new URLSearchParams({ address, limit: "20" })}`);
    const rows = letters.map(({ message, sender, stored_at }) => [
      sender || message.service || "the relay",
      new Date(stored_at).toLocaleString(),
      message.body ? "(not text)" : (message.text || "").slice(0, 200),
    ]);
    return [make("p", "note", `The oldest mail for ${address}`), table(["From", "Stored", "Body"], rows, "There is none.")];
  });
}

/** @param {string} address */
function addressButton(address) {
  const onclick = () => {
    part("targets").value = address;
    return showMailbox(address);
  };
  return Object.assign(make("button", "link", address), { onclick });
}

/**
 * @param {string} id
 * @param {() => unknown} act
 */
function onSubmit(id, act) {
  part(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

onSubmit("login", () => {
  sessionStorage.setItem("key", part("key").value.replace(/[^ -~]/g, "").trim());
  part("login").hidden = true;
  return refresh();
});

onSubmit("search", () =>
  show("clients", async () => {
    const pattern = part("pattern").value.trim();
    part("mailbox").replaceChildren();
    /** @type {{ clients: Client[], next_page_token?: string }} */
    const { clients, next_page_token } = await api(`presence?${new URLSearchParams({ pattern, page_size: "100" })}`);
    if (pattern && !pattern.includes("*")) await showMailbox(pattern);
    const rows = clients.map((client) => [addressButton(client.address), client.node, client.ip || ""]);
    const more = next_page_token ? [make("p", "note", "There may be more. Narrow the search.")] : [];
    return [table(["Address", "Node", "IP address"], rows, "No such client is connected."), ...more];
  }),
);

onSubmit("send", () =>
  show("deliveries", async () => {
    const targets = part("targets").value.split("\n").map((target) => target.trim()).filter(Boolean);
    const message = { service: part("service").value.trim(), text: part("body").value };
    const request = { targets, message, ttl: part("ttl").value.trim() || undefined, confirm: part("confirm").checked };
    /** @type {{ deliveries: Delivery[] }} */
    const { deliveries } = await api("send", request);
    const rows = deliveries.map(({ address, outcome, count, reason }) => {
      const { tone } = LINES.find((line) => line.outcomes.includes(outcome)) || { tone: "bad" };
      return [address || "", make("b", tone, outcome), String(count), reason || ""];
    });
    return [table(["Target", "Outcome", "Count", "Reason"], rows, "")];
  }),
);

refresh();
