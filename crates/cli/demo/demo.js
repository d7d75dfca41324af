// Two tabs talk through the service `chat`.

// From the page this is /clients/js/channel.js, which `dev` serves.
import { Channel } from "../../../clients/js/channel.js";

/** @param {string} id */
const part = (id) => /** @type {HTMLInputElement} */ (document.getElementById(id));

/**
 * @param {string} from
 * @param {string} text
 */
function show(from, text, className = "") {
  const line = Object.assign(document.createElement("li"), { className });
  line.append(Object.assign(document.createElement("small"), { textContent: from }), text);
  part("lines").append(line);
  line.scrollIntoView({ block: "nearest" });
}

/** @param {string} port */
function start(port) {
  const channel = new Channel(`ws://${location.hostname}:${port}/channel`, {
    // With localStorage, all tabs would be one device.
    storage: sessionStorage,
    onMessage: ({ service, body }) => show(`service ${service}`, String(body)),
    onState(state, detail) {
      const isOpen = state === "open";
      Object.assign(part("status"), { className: isOpen ? "" : "bad", textContent: isOpen ? "Connected" : `Not connected: ${detail}` });
      if (isOpen) part("command").textContent = `trunkline send ${detail} hello --service shop`;
    },
  });
  channel.subscribe("chat", {
    onMessage({ body }) {
      const { from, text } = JSON.parse(String(body));
      const isOwn = from === channel.address;
      show(isOwn ? "you" : from.slice(0, 17), text, isOwn ? "own" : "");
    },
  });
  part("say").addEventListener("submit", (event) => {
    event.preventDefault();
    channel.send("chat", part("text").value).catch((error) => show("not sent", error.message));
    part("text").value = "";
  });
}

fetch("/demo/port").then((response) => response.text()).then(start);
