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
    constructor(url: string, options?: Options | undefined);
    /** @private */
    private options;
    /** @private */
    private home;
    /** @private @type {string | undefined} Where the last node said to go. */
    private redirect;
    /** @private @type {{ id?: string, key?: string, known: string[], change?: { proof: string, services: string[] } }} */
    private stored;
    /** @private @type {WebSocket | undefined} */
    private socket;
    /** @private @type {"connecting" | "open" | "closed"} */
    private state;
    /** @private */
    private failures;
    /** @private @type {Set<ReturnType<typeof setTimeout>>} They end with the socket. */
    private timers;
    /** @private @type {Map<string, { service: string, frame: Body, refusals: number, end: (error?: Error) => void }>} */
    private outbox;
    /** @private @type {Map<string, Subscriber & { position?: string }>} By escaped name. */
    private topics;
    /** @private @type {Set<string>} */
    private seen;
    /** Where backends reach this device, once it has logged in for the first time. */
    get address(): string | undefined;
    /**
     * Resolves once the message is in the service's spool. It is sent again, with the same id, after a
     * refusal or a reconnect, so the service may get it twice.
     * @param {string} service
     * @param {Body} body
     * @returns {Promise<void>}
     */
    send(service: string, body: Body): Promise<void>;
    /**
     * The subscription outlasts reconnects, and resumes after the last message seen. Returns what ends it.
     * @param {string} topic
     * @param {Subscriber} subscriber
     * @returns {() => void}
     */
    subscribe(topic: string, subscriber: Subscriber): () => void;
    /** Messages that are not yet acknowledged fail. */
    close(why?: string): void;
    /** @private */
    private dial;
    /** @private */
    private authenticate;
    /**
     * @private
     * @param {Body} frame
     */
    private handle;
    /**
     * @private
     * @param {string} answer
     * @param {string[]} fields
     */
    private handleLogin;
    /**
     * @private
     * @param {Message} message
     */
    private handleMessage;
    /**
     * @private
     * @param {string} number
     * @param {{ service: string, body: Body }} request
     */
    private answer;
    /**
     * @private
     * @param {string} service
     * @param {boolean} accepted
     */
    private handleVerdict;
    /**
     * @private
     * @param {number} code
     * @param {string} reason
     */
    private handleClose;
    /** @private The services that have yet to give their verdict on a new id. */
    private untold;
    /**
     * @private
     * @param {string} service
     */
    private tell;
    /**
     * @private
     * @param {string} id
     */
    private post;
    /**
     * @private
     * @param {string} name
     */
    private join;
    /**
     * @private
     * @param {Body} frame
     */
    private say;
    /**
     * @private
     * @param {Channel["stored"]} stored
     */
    private store;
    /**
     * @private
     * @param {string} why
     */
    private reconnect;
    /** @private */
    private hangUp;
    /**
     * @private
     * @param {Channel["state"]} state
     * @param {string} detail
     */
    private enter;
    /**
     * It doubles with each failure, and is jittered so that clients who were cut off together do not return together.
     * @private
     * @param {number} failures
     */
    private pause;
    /**
     * @private
     * @param {number} ms
     * @param {() => void} act
     */
    private later;
}
/**
 * It is bytes only if it is not UTF-8.
 */
export type Body = string | Uint8Array;
export type Message = {
    service: string;
    id: string;
    body: Body;
};
export type Options = {
    onMessage?: ((message: Message) => void) | undefined;
    /**
     * What it throws fails the call.
     */
    onCall?: ((call: {
        service: string;
        body: Body;
    }) => Body | Promise<Body>) | undefined;
    /**
     * The detail is the device's address when it is open, and otherwise why it is not.
     */
    onState?: ((state: "connecting" | "open" | "closed", detail: string) => void) | undefined;
    /**
     * Where the credentials are kept: by default
     * `localStorage`, if there is one.
     */
    storage?: Pick<Storage, "getItem" | "setItem"> | undefined;
    /**
     * Those to tell if the device's id changes, besides any that it has written to.
     */
    services?: string[] | undefined;
    /**
     * Each one's verdict on that.
     */
    onIdChange?: ((service: string, accepted: boolean) => void) | undefined;
    /**
     * 30 s by default.
     */
    pingMs?: number | undefined;
    /**
     * About the first pause before anything is tried again: 500 ms by default.
     */
    retryMs?: number | undefined;
    /**
     * How long a message is tried for: 60 s by default.
     */
    sendMs?: number | undefined;
    WebSocket?: {
        new (url: string | URL, protocols?: string | string[] | undefined): WebSocket;
        prototype: WebSocket;
        readonly CLOSED: number;
        readonly CLOSING: number;
        readonly CONNECTING: number;
        readonly OPEN: number;
    } | undefined;
};
export type Subscriber = {
    onMessage: (message: Message) => void;
    /**
     * Some messages before the next will never come.
     */
    onMissed?: (() => void) | undefined;
    /**
     * The subscription is over.
     */
    onRefused?: ((why: "DENIED" | "LIMIT") => void) | undefined;
};
