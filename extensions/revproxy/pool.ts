/**
 * The connections to upstreams: those that all clients share, and those that are pinned to one.
 *
 * NTLM and Negotiate log in a connection, not a request. So a request with such credentials never takes a shared
 * connection. It gets a pinned one, which also carries the later requests of the client's connection, and closes with it.
 *
 * A proxy in front may send many clients' requests over one connection, and not even their addresses tell them apart
 * (NAT). There, a pinned connection lasts for one handshake and carries only its legs. The client logs in for each request.
 */
import type { EventEmitter } from 'node:events';
import type { Reply, Request } from 'ozoned';
import type { Upstream } from './balancer.js';
import { Clients } from './clients.js';
import { forward } from './forward.js';
import type { Address, ConnectOptions, Outgoing } from './outgoing.js';

/** A scheme that logs in a connection, with a token: a client's credentials, or an upstream's request for the next leg. */
const LOGIN_TOKEN = /(^|,)\s*(ntlm|negotiate|nego2|kerberos)\s*[^\s,]/i;
const SET_BY_PROXIES = /^(via|forwarded|x-forwarded-.*|x-real-ip)$/;
/** For one client connection. Past it, the least recently used is closed. */
const MAX_PINS = 8;

export class Pool {
  readonly options: ConnectOptions;
  readonly #shared: Clients;
  /** By the id of the client's connection. */
  readonly #pins = new Map<number, Pins>();

  constructor(options: ConnectOptions) {
    this.options = options;
    this.#shared = new Clients(options);
  }

  /** Sends a request to the first of `upstreams` that takes it, but first to one that its client has logged in to. */
  forward(outgoing: Omit<Outgoing, 'address'>, upstreams: readonly Upstream[]): Promise<Reply> {
    const { request, headers } = outgoing;
    const logsIn = headers.authorization !== undefined && LOGIN_TOKEN.test(String(headers.authorization));
    const pins = this.#pins.get(request.connectionId) ?? (logsIn ? this.#createPins(request) : undefined);
    if (!pins) return forward(outgoing, upstreams, this.#shared);
    const relayed = isRelayed(request);
    if (relayed && !logsIn) return forward(outgoing, upstreams, this.#shared);

    const client = relayed ? [request.remoteAddress, request.headers['x-forwarded-for']] : [];
    const keyOf = ({ origin, socketPath, h2c }: Address): string => JSON.stringify([origin, socketPath, h2c, client]);
    const rank = ({ address, isUp }: Upstream): number => (isUp && pins.has(keyOf(address)) ? 0 : 1);
    const send = (attempt: Outgoing): Promise<Reply> => {
      const key = keyOf(attempt.address);
      return logsIn || pins.has(key) ? pins.send(key, attempt, { logsIn, relayed }) : this.#shared.send(attempt);
    };
    return forward(
      outgoing,
      upstreams.toSorted((a, b) => rank(a) - rank(b)),
      { send },
    );
  }

  async close(): Promise<void> {
    for (const pins of this.#pins.values()) pins.close();
    await this.#shared.close();
  }

  #createPins(request: Request): Pins {
    const { connectionId } = request;
    const pins = new Pins(this.options);
    this.#pins.set(connectionId, pins);
    const close = (): void => {
      this.#pins.delete(connectionId);
      pins.close();
    };
    const connection = connectionOf(request);
    if (connection && !connection.destroyed) connection.once('close', close);
    else request.defer(close);
    return pins;
  }
}

const isRelayed = ({ headers, remoteAddress, peerAddress }: Request): boolean =>
  remoteAddress !== peerAddress || Object.keys(headers).some((name) => SET_BY_PROXIES.test(name));

/** An injected request has none. */
function connectionOf({ raw: { req } }: Request): (EventEmitter & { destroyed: boolean }) | undefined {
  return 'stream' in req ? req.stream.session : req.socket;
}

interface Pin {
  readonly client: Clients;
  /** The requests that are using it. */
  active: number;
  /** Whether the upstream's last response asked for another leg of the handshake. */
  inHandshake: boolean;
}

/** The pinned connections of one client connection. One that is not kept here closes when its last request ends. */
class Pins {
  readonly #options: ConnectOptions;
  /** The least recently used comes first. */
  readonly #kept = new Map<string, Pin>();
  #closed = false;

  constructor(options: ConnectOptions) {
    this.#options = { ...options, pinned: true };
  }

  has(key: string): boolean {
    return this.#kept.has(key);
  }

  async send(
    key: string,
    outgoing: Outgoing,
    { logsIn, relayed }: { logsIn: boolean; relayed: boolean },
  ): Promise<Reply> {
    const { request } = outgoing;
    // Nothing in a later request shows a cache that it is logged in.
    request.personal = true;
    let pin = this.#kept.get(key);
    // A request that begins a login of its own need not wait for a busy connection.
    if (!pin || (logsIn && pin.active > 0 && !pin.inHandshake))
      pin = { client: new Clients(this.#options), active: 0, inHandshake: false };
    this.#kept.delete(key);
    if (!relayed) this.#keep(key, pin);
    pin.active += 1;
    const sent = pin.client.send(outgoing);
    request.defer(() => {
      pin.active -= 1;
      this.#closeIfUnused(key, pin);
    });
    const reply = await sent;
    pin.inHandshake = reply.status === 401 && LOGIN_TOKEN.test(String(reply.headers['www-authenticate']));
    if (relayed && pin.inHandshake && pin.active > 0) this.#keep(key, pin);
    return reply;
  }

  close(): void {
    this.#closed = true;
    for (const key of this.#kept.keys()) this.#drop(key);
  }

  #keep(key: string, pin: Pin): void {
    if (this.#closed) return;
    this.#drop(key);
    this.#kept.set(key, pin);
    const [oldest = key] = this.#kept.keys();
    if (this.#kept.size > MAX_PINS) this.#drop(oldest);
  }

  #drop(key: string): void {
    const pin = this.#kept.get(key);
    this.#kept.delete(key);
    if (pin) this.#closeIfUnused(key, pin);
  }

  #closeIfUnused(key: string, pin: Pin): void {
    if (pin.active === 0 && this.#kept.get(key) !== pin) void pin.client.close();
  }
}
