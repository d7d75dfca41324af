// A device that prints what it hears, for clients.rs.

import { Channel } from "../../clients/js/channel.js";

/* global process */
const channel = new Channel(process.argv[2], {
  retryMs: 20,
  onState: (state) => console.log(state),
  onMessage: ({ body }) => console.log("message", body),
  onCall: ({ body }) => body.toUpperCase(),
});
channel.subscribe("news", { onMessage: ({ body }) => console.log("news", body) });
channel.send("shop", "ready");
