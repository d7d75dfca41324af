// The client against a scripted socket, on a fake clock.

import assert from "node:assert/strict";
import { mock, test } from "node:test";

import { Channel } from "../channel.js";

mock.timers.enable({ apis: ["setTimeout"] });

function start(options = {}, saved = new Map()) {
  const world = { sockets: [], events: [], saved };
  class Socket {
    constructor(url) {
      Object.assign(this, { url, sent: [] });
      world.sockets.push(this);
    }
    send(frame) {
      this.sent.push(frame);
    }
    close() {}
  }
  const storage = { getItem: (key) => saved.get(key), setItem: (key, value) => saved.set(key, value) };
  const record = (...event) => world.events.push(event);
  return Object.assign(world, {
    channel: new Channel("ws://a:1/channel", { WebSocket: Socket, storage, onMessage: record, onIdChange: record, ...options }),
    socket: () => world.sockets[world.sockets.length - 1],
    /** Returns what the client has sent since the last call. */
    says(...frames) {
      frames.forEach((data) => world.socket().onmessage({ data }));
      return world.socket().sent.splice(0);
    },
    opens(...frames) {
      world.socket().onopen();
      return world.says("HELO:v2", ...frames).slice(1);
    },
    drops(code = 1006) {
      world.socket().onclose({ code, reason: "gone" });
      mock.timers.tick(5000);
    },
  });
}

test("credentials are kept, and dropped when they are invalid", () => {
  const first = start();
  assert.deepEqual(first.opens("AUTH:NEW:id:key"), ["AUTH:"]);
  const second = start({}, first.saved);
  assert.deepEqual(second.opens("AUTH:INVALID", "AUTH:NEW:id2:key2"), ["AUTH:id:key", "AUTH:"]);
  assert.equal(second.channel.address, "device://id2");
});

test("it follows RETRY and REDIRECT, and does not unseat its successor", () => {
  const world = start();
  for (const answer of ["AUTH:RETRY", "AUTH:REDIRECT:b:2"]) {
    world.opens(answer);
    mock.timers.tick(5000);
  }
  world.drops();
  world.drops(4200);
  assert.deepEqual(world.sockets.map(({ url }) => new URL(url).host), ["a:1", "a:1", "b:2", "a:1"]);
});

test("it pings, and gives up on a silent server", () => {
  const world = start();
  world.opens("AUTH:NEW:id:key");
  mock.timers.tick(30000);
  assert.deepEqual(world.says(), ["PING"]);
  mock.timers.tick(30000);
  mock.timers.tick(1000);
  assert.equal(world.sockets.length, 2);
});

test("a message is sent again after NACK and after a reconnect, unless it is too large", async () => {
  const world = start();
  const sent = world.channel.send("shop", "a:b");
  const [, frame] = world.opens("AUTH:NEW:id:key");
  const answer = (word) => frame.replace(/a:b$/, word);
  world.says(answer("NACK"));
  mock.timers.tick(1000);
  assert.deepEqual(world.says(), [frame]);
  const large = world.channel.send("shop", "x".repeat(100));
  world.drops(1009);
  await assert.rejects(large, /gone/);
  assert.deepEqual(world.opens("AUTH:SUCCESS", answer("ACK")), ["AUTH:id:key", frame]);
  await sent;
});

test("a change of id is repeated until it is confirmed, and holds that service's messages", async () => {
  const first = start({ services: ["Shop"] });
  first.opens("AUTH:NEW:old:k1");
  first.drops();
  const change = "DEVICECHANGE:shop:old:k1:new";
  assert.deepEqual(first.opens("AUTH:NEW:new:k2", "DEVICECHANGE:shop:NACK"), ["AUTH:old:k1", change]);
  mock.timers.tick(6000);
  assert.deepEqual(first.says("DEVICECHANGE:shop:ACK"), [change]);

  const world = start({}, first.saved);
  const sent = world.channel.send("shop", "");
  assert.deepEqual(world.opens("AUTH:SUCCESS"), ["AUTH:new:k2", change]);
  const [frame] = world.says("DEVICECHANGED:shop:new");
  world.says(`${frame}ACK`);
  await sent;
  assert.deepEqual(world.events, [["shop", true]]);
});

test("repeats are dropped, and a body that is not text is bytes", () => {
  const world = start();
  const binary = Uint8Array.from([...Buffer.from("INC:bank:1%3A:"), 0xff]).buffer;
  world.opens("AUTH:NEW:id:key", "INC:shop:1%3A:a:b", "INC:SHOP:1%3A:a:b", binary);
  assert.deepEqual(world.events, [
    [{ service: "shop", id: "1:", body: "a:b" }],
    [{ service: "bank", id: "1:", body: Uint8Array.of(0xff) }],
  ]);
});

test("a topic resumes after the last message seen, and says what was missed or refused", () => {
  const [world, seen] = [start(), []];
  world.channel.subscribe("a:b", { onMessage: ({ body }) => seen.push(body), onMissed: () => seen.push("missed"), onRefused: (why) => seen.push(why) });
  assert.deepEqual(world.opens("AUTH:NEW:id:key", "SUB:a%3Ab:ACK:5", "PUB:a%3Ab:7:shop:1:x"), ["AUTH:", "SUB:a%3Ab"]);
  world.drops();
  assert.equal(world.opens("AUTH:SUCCESS", "MISSED:a%3Ab", "SUB:a%3Ab:DENIED")[1], "SUB:a%3Ab:7");
  assert.deepEqual(seen, ["x", "missed", "DENIED"]);
});

test("a call is answered or failed, and only on its own connection", async () => {
  const world = start({ onCall: ({ body }) => body || Promise.reject(new Error("empty")) });
  world.opens("AUTH:NEW:id:key", "CALL:shop:1:x", "CALL:shop:2:");
  await new Promise(setImmediate);
  assert.deepEqual(world.says("CALL:shop:3:late"), ["REPLY:1:x", "FAIL:2:empty"]);
  world.drops();
  world.opens("AUTH:SUCCESS");
  await new Promise(setImmediate);
  assert.deepEqual(world.says(), []);
});
