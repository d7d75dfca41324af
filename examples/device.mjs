// A device in Node.js, which asks the echo service to repeat something.
//
//     node --experimental-websocket examples/device.mjs [WEBSOCKET-URL]

import { Channel } from "../clients/js/channel.js";

/* global process */
const channel = new Channel(process.argv[2] || "ws://127.0.0.1:8080/channel", {
  onState: (state, detail) => console.log(state, detail),
  onMessage({ service, body }) {
    console.log(`received "${body}" from ${service}`);
    channel.close();
  },
});
channel.send("echo", "hello, service").catch((error) => console.log(error.message));
