// A client of Trunkline's Channel protocol, version 2, for browsers and Node.js.

/**
 * @typedef {string | Uint8Array} Body It is bytes only if it is not UTF-8.
 * @typedef {{ service: string, id: string, body: Body }} Message
 *
 * @typedef {object} Options
 * @property {(message: Message) => void} [onMessage]
 * @property {(call: { service: string, body: Body }) => Body | Promise<Body>} [onCall] What it throws fails the call.
 * @property {(state: "connecting" | "open" | "closed", detail: string) => void} [onState]
 *   The detail is the device's address when it is open, and otherwise why it is not.
 * @property {Pick<Storage, "getItem" | "setItem">} [storage] Where the credentials are kept: by default
 *   `localStorage`, if there is one.
 * @property {string[]} [services] Those to tell if the device's id changes, besides any that it has written to.
 * @property {(service: string, accepted: boolean) => void} [onIdChange] Each one's verdict on that.
 * @property {number} [pingMs] 30 s by default.
 * @property {number} [retryMs] About the first pause before anything is tried again: 500 ms by default.
 * @property {number} [sendMs] How long a message is tried for: 60 s by default.
 * @property {typeof WebSocket} [WebSocket]
 *
 * @typedef {object} Subscriber
 * @property {(message: Message) => void} onMessage
 * @property {() => void} [onMissed] Some messages before the next will never come.
 * @property {(why: "DENIED" | "LIMIT") => void} [onRefused] The subscription is over.
 */

export class Channel {
  /**
   * Connects, and stays connected until it is closed, or the server says not to come back.
   * @param {string} url Such as `ws://127.0.0.1:8080/channel`.
   * @param {Options} [options]
   */
  constructor(url, options = {}) {
    const defaults = { pingMs: 30000, retryMs: 500, sendMs: 60000, WebSocket: globalThis.WebSocket };
    /** @private */
    this.options = { ...defaults, storage: "window" in globalThis ? localStorage : undefined, ...options };
    if (!this.options.WebSocket) throw new Error("there is no WebSocket: Node.js 20 needs --experimental-websocket");
    /** @private */
    this.home = new URL(url).href;
    /** @private @type {string | undefined} Where the last node said to go. */
    this.redirect = undefined;
    /** @private @type {{ id?: string, key?: string, known: string[], change?: { proof: string, services: string[] } }} */
    this.stored = { known: [], ...parse(this.options.storage && this.options.storage.getItem(`trunkline ${this.home}`)) };
    /** @private @type {WebSocket | undefined} */
    this.socket = undefined;
    /** @private @type {"connecting" | "open" | "closed"} */
    this.state = "connecting";
    /** @private */
    this.failures = 0;
    /** @private @type {Set<ReturnType<typeof setTimeout>>} They end with the socket. */
    this.timers = new Set();
    /** @private @type {Map<string, { service: string, frame: Body, refusals: number, end: (error?: Error) => void }>} */
    this.outbox = new Map();
    /** @private @type {Map<string, Subscriber & { position?: string }>} By escaped name. */
    this.topics = new Map();
    /** @private @type {Set<string>} */
    this.seen = new Set();
    this.dial();
  }

  /** Where backends reach this device, once it has logged in for the first time. */
  get address() {
    return this.stored.id && `device://${this.stored.id}`;
  }

  /**
   * Resolves once the message is in the service's spool. It is sent again, with the same id, after a
   * refusal or a reconnect, so the service may get it twice.
   * @param {string} service
   * @param {Body} body
   * @returns {Promise<void>}
   */
  send(service, body) {
    return new Promise((resolve, reject) => {
      if (this.state === "closed") throw new Error("the channel is closed");
      if (!/^[\w-]{1,64}$/.test(service)) throw new Error("a service's name is 1 to 64 letters, digits, - and _");
      const id = Array.from(crypto.getRandomValues(new Uint32Array(3)), (part) => part.toString(36)).join("");
      const timer = setTimeout(() => end(new Error(`${service} did not acknowledge it in time`)), this.options.sendMs);
      const end = (/** @type {Error | undefined} */ error) => {
        clearTimeout(timer);
        this.outbox.delete(id);
        const known = [...new Set([...this.stored.known, service.toLowerCase()])];
        if (!error && known.length > this.stored.known.length) this.store({ ...this.stored, known });
        return error ? reject(error) : resolve();
      };
      this.outbox.set(id, { service: service.toLowerCase(), frame: join(`OUT:${service}:${id}:`, body), refusals: 0, end });
      this.post(id);
    });
  }

  /**
   * The subscription outlasts reconnects, and resumes after the last message seen. Returns what ends it.
   * @param {string} topic
   * @param {Subscriber} subscriber
   * @returns {() => void}
   */
  subscribe(topic, subscriber) {
    // eslint-disable-next-line no-control-regex
    if (!/^[^\x00-\x1f\x7f-\x9f]+$/.test(topic) || encoder.encode(topic).length > 512) throw new Error("not a topic's name");
    const [name, subscription] = [topic.replace(/[%:]/g, encodeURIComponent), { ...subscriber }];
    this.topics.set(name, subscription);
    this.join(name);
    return () => {
      if (this.topics.get(name) === subscription && this.topics.delete(name)) this.say(`UNSUB:${name}`);
    };
  }

  /** Messages that are not yet acknowledged fail. */
  close(why = "the channel is closed") {
    this.hangUp();
    this.outbox.forEach((message) => message.end(new Error(why)));
    this.enter("closed", why);
  }

  /** @private */
  dial() {
    const socket = Object.assign(new this.options.WebSocket(this.redirect || this.home), { binaryType: "arraybuffer" });
    let isHeard = false;
    const check = () => {
      if (!isHeard) return this.reconnect("the server is silent");
      isHeard = false;
      this.say("PING");
      this.later(this.options.pingMs, check);
    };
    [this.socket, this.redirect] = [socket, undefined];
    this.later(this.options.pingMs, check);
    socket.onopen = () => {
      socket.send(`HELO:v2:${Math.ceil((2 * this.options.pingMs) / 1000)}`);
      this.authenticate();
    };
    socket.onmessage = ({ data }) => {
      isHeard = true;
      this.handle(typeof data === "string" ? data : new Uint8Array(data));
    };
    socket.onclose = ({ code, reason }) => this.handleClose(code, reason || `closed with ${code}`);
    // Node.js has no close event for a connection that never opened.
    socket.onerror = () => this.later(0, () => this.reconnect("the connection failed"));
  }

  /** @private */
  authenticate() {
    const { id, key } = this.stored;
    if (this.socket) this.socket.send(id ? `AUTH:${id}:${key}` : "AUTH:");
  }

  /**
   * @private
   * @param {Body} frame
   */
  handle(frame) {
    const verb = split(frame, 1).fields[0];
    const { fields: [, name, word, ...rest], body } = split(frame, FIELDS[verb] || Infinity);
    const [topic, message] = [this.topics.get(name), this.outbox.get(word)];
    if (verb === "AUTH") this.handleLogin(name, [word, ...rest]);
    else if (verb === "INC") this.handleMessage({ service: name, id: decodeURIComponent(word), body });
    else if (verb === "CALL") this.answer(word, { service: name, body });
    else if (verb === "OUT" && message && rest[0] === "ACK") message.end();
    else if (verb === "OUT" && message) this.later(this.pause(message.refusals++), () => this.post(word));
    else if (verb === "DEVICECHANGE" && word === "NACK") this.later(this.pause(3), () => this.tell(name));
    else if (verb.startsWith("DEVICECHANGE") && word !== "ACK") this.handleVerdict(name, word !== "INVALID");
    else if (topic && verb === "PUB") {
      topic.position = word;
      topic.onMessage({ service: rest[0], id: decodeURIComponent(rest[1]), body });
    } else if (topic && verb === "MISSED") call(topic.onMissed);
    else if (topic && verb === "SUB") {
      if (word === "ACK") topic.position = rest[0];
      else if (word === "NACK") this.later(this.pause(2), () => this.join(name));
      else if (this.topics.delete(name)) call(topic.onRefused, word === "LIMIT" ? word : "DENIED");
    }
  }

  /**
   * @private
   * @param {string} answer
   * @param {string[]} fields
   */
  handleLogin(answer, fields) {
    if (answer === "RETRY") return this.reconnect("the node cannot take a client now");
    if (answer === "REDIRECT") {
      const { protocol, pathname, search } = new URL(this.home);
      this.redirect = `${protocol}//${fields.join(":")}${pathname}${search}`;
      return this.reconnect("redirected");
    }
    if (answer === "INVALID") {
      this.store({ known: [] });
      return this.authenticate();
    }
    if (answer === "NEW") {
      const { id, key, known } = this.stored;
      const services = [...new Set([...known, ...(this.options.services || [])].map((name) => name.toLowerCase()))];
      this.store({ id: fields[0], key: fields[1], known, change: id ? { proof: `${id}:${key}`, services } : undefined });
    }
    [this.state, this.failures] = ["open", 0];
    this.untold().forEach((service) => this.tell(service));
    this.topics.forEach((_, name) => this.join(name));
    this.outbox.forEach((_, id) => this.post(id));
    this.enter("open", this.address || "");
  }

  /**
   * @private
   * @param {Message} message
   */
  handleMessage(message) {
    const key = `${message.service.toLowerCase()} ${message.id}`;
    if (this.seen.has(key)) return;
    if (this.seen.add(key).size > REMEMBERED) this.seen.delete(this.seen.values().next().value);
    call(this.options.onMessage, message);
  }

  /**
   * @private
   * @param {string} number
   * @param {{ service: string, body: Body }} request
   */
  async answer(number, request) {
    const { socket, options } = this;
    let frame;
    try {
      if (!options.onCall) throw new Error("this client takes no calls");
      frame = join(`REPLY:${number}:`, await options.onCall(request));
    } catch (error) {
      frame = `FAIL:${number}:${error instanceof Error ? error.message : error}`;
    }
    // On another connection the number is another call's.
    if (socket === this.socket) this.say(frame);
  }

  /**
   * @private
   * @param {string} service
   * @param {boolean} accepted
   */
  handleVerdict(service, accepted) {
    const { change } = this.stored;
    if (!change || !change.services.includes(service)) return;
    const services = change.services.filter((other) => other !== service);
    this.store({ ...this.stored, change: services.length > 0 ? { ...change, services } : undefined });
    this.outbox.forEach((message, id) => message.service === service && this.post(id));
    call(this.options.onIdChange, service, accepted);
  }

  /**
   * @private
   * @param {number} code
   * @param {string} reason
   */
  handleClose(code, reason) {
    if (FINAL_CODES.includes(code)) return this.close(reason);
    if (code === 1009) {
      // It would close the next connection too.
      const [largest] = [...this.outbox.values()].sort((a, b) => bytes(b.frame).length - bytes(a.frame).length);
      if (largest) largest.end(new Error(reason));
    }
    this.reconnect(reason);
  }

  /** @private The services that have yet to give their verdict on a new id. */
  untold() {
    return this.stored.change ? this.stored.change.services : [];
  }

  /**
   * @private
   * @param {string} service
   */
  tell(service) {
    const { change, id } = this.stored;
    if (change && change.services.includes(service)) this.say(`DEVICECHANGE:${service}:${change.proof}:${id}`);
  }

  /**
   * @private
   * @param {string} id
   */
  post(id) {
    const message = this.outbox.get(id);
    if (message && !this.untold().includes(message.service)) this.say(message.frame);
  }

  /**
   * @private
   * @param {string} name
   */
  join(name) {
    const topic = this.topics.get(name);
    if (topic) this.say(topic.position ? `SUB:${name}:${topic.position}` : `SUB:${name}`);
  }

  /**
   * @private
   * @param {Body} frame
   */
  say(frame) {
    if (this.socket && this.state === "open") this.socket.send(frame);
  }

  /**
   * @private
   * @param {Channel["stored"]} stored
   */
  store(stored) {
    this.stored = stored;
    if (this.options.storage) this.options.storage.setItem(`trunkline ${this.home}`, JSON.stringify(stored));
  }

  /**
   * @private
   * @param {string} why
   */
  reconnect(why) {
    this.hangUp();
    this.later(this.pause(this.failures++), () => this.dial());
    this.enter("connecting", why);
  }

  /** @private */
  hangUp() {
    this.timers.forEach(clearTimeout);
    this.timers.clear();
    if (this.socket) Object.assign(this.socket, { onopen: null, onmessage: null, onclose: null, onerror: null }).close();
    this.socket = undefined;
  }

  /**
   * @private
   * @param {Channel["state"]} state
   * @param {string} detail
   */
  enter(state, detail) {
    this.state = state;
    call(this.options.onState, state, detail);
  }

  /**
   * It doubles with each failure, and is jittered so that clients who were cut off together do not return together.
   * @private
   * @param {number} failures
   */
  pause(failures) {
    return this.options.retryMs * 2 ** Math.min(failures, 6) * (0.25 + Math.random());
  }

  /**
   * @private
   * @param {number} ms
   * @param {() => void} act
   */
  later(ms, act) {
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      act();
    }, ms);
    this.timers.add(timer);
  }
}

/** @type {Record<string, number>} How many fields come before the body, in the frames that have one. */
const FIELDS = { INC: 3, CALL: 3, PUB: 5 };
/** After these, coming back would only be refused again, or would unseat a newer connection. */
const FINAL_CODES = [1002, 1007, 4000, 4001, 4002, 4003, 4200, 4201, 4202];
const REMEMBERED = 10000;
const encoder = new TextEncoder();

/** @param {Body} body */
const bytes = (body) => (typeof body === "string" ? encoder.encode(body) : body);

/**
 * @template {unknown[]} T
 * @param {((...values: T) => void) | undefined} listener
 * @param {T} values
 */
function call(listener, ...values) {
  if (listener) listener(...values);
}

/**
 * @param {string} head
 * @param {Body} body
 * @returns {Body}
 */
function join(head, body) {
  if (!(body instanceof Uint8Array)) return head + body;
  const frame = new Uint8Array(head.length + body.length);
  frame.set(encoder.encode(head));
  frame.set(body, head.length);
  return frame;
}

/**
 * Up to `count` fields, and what follows them.
 * @param {Body} frame
 * @param {number} count
 */
function split(frame, count) {
  const fields = [];
  let start = 0;
  while (fields.length < count && start <= frame.length) {
    const colon = typeof frame === "string" ? frame.indexOf(":", start) : frame.indexOf(0x3a, start);
    const field = frame.slice(start, colon < 0 ? frame.length : colon);
    fields.push(typeof field === "string" ? field : new TextDecoder().decode(field));
    start += field.length + 1;
  }
  return { fields, body: frame.slice(start) };
}

/**
 * Credentials that cannot be read are as good as none.
 * @param {string | null | undefined} json
 */
function parse(json) {
  try {
    return JSON.parse(json || "{}");
  } catch (error) {
    return {};
  }
}
