/**
 * A worker's connection to Redis, with a circuit breaker. It speaks RESP3, so commands and messages share one socket.
 *
 * Any failure begins an outage: the socket is closed, what waits on it is rejected, and later commands are rejected at
 * once until a new connection has passed `prepare`. That covers error replies too, such as those of a server that is full
 * or has become read-only after a failover.
 *
 * Commands have no timers. Redis answers in order, so one heartbeat at a time shows whether it hangs. Waiting is counted
 * in ticks, not by the clock, so that a blocked event loop is not taken for an outage.
 *
 * Each attempt resolves the name anew, and waits for the system's resolver however long it takes. A lookup cannot be
 * cancelled, so starting another would only occupy more of the thread pool.
 */
import { type Address, resolveSocket } from './address.js';

const TICK_MS = 250;
const REPLY_TICKS = 3;
const CONNECT_TICKS = 8;
const RETRY_TICKS = 4;

type State = 'resolving' | 'connecting' | 'idle' | 'pinging' | 'down' | 'closed';
type CreateClient = typeof import('@redis/client').createClient;

/** The part of the library's client that is used. */
export interface Client {
  readonly isOpen: boolean;
  sendCommand(words: string[]): Promise<unknown>;
  subscribe(channel: string, listener: (message: string) => void): Promise<void>;
  destroy(): void;
}

export interface Outage {
  /** In milliseconds since 1970. */
  readonly since: number;
  /** The latest cause. */
  readonly reason: string;
}

export interface ConnectionEvents {
  /** Runs on each new connection, before it is used. */
  prepare(client: Client): Promise<unknown>;
  /** Runs several times a second. It rejects if the server is no longer fit for use. */
  heartbeat(client: Client): Promise<unknown>;
  onOutage(outage: Outage): void;
  onRecovery(): void;
}

export class Connection {
  readonly #address: Address;
  readonly #events: ConnectionEvents;
  #state: State = 'down';
  /** How many ticks the state has lasted. */
  #ticks = 0;
  #client: Client | undefined;
  #outage: Outage | undefined;
  #error = new Error('the connection to Redis is closed');
  #started: Promise<void> | undefined;
  #endAttempt: (() => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #waiting = 0;

  constructor(address: Address, events: ConnectionEvents) {
    this.#address = address;
    this.#events = events;
  }

  get outage(): Outage | undefined {
    return this.#outage;
  }

  get isUp(): boolean {
    return this.#state === 'idle' || this.#state === 'pinging';
  }

  /** Resolves when the first attempt to connect has ended, either way, or is held up by the resolver. */
  start(): Promise<void> {
    this.#started ??= import('@redis/client').then(({ createClient }) => {
      if (this.#state === 'closed') return undefined;
      this.#timer = setInterval(() => this.#tick(createClient), TICK_MS).unref();
      const ended = new Promise<void>((resolve) => {
        this.#endAttempt = resolve;
      });
      void this.#connect(createClient);
      return this.#keepingAlive(ended);
    });
    return this.#started;
  }

  async send(words: string[]): Promise<unknown> {
    // Another extension's `onPreStart` may come before ours.
    if (!this.isUp) await this.start();
    const client = this.#client;
    if (!client || !this.isUp) throw this.#error;
    try {
      return await this.#keepingAlive(client.sendCommand(words));
    } catch (error) {
      this.#fail(client, error);
      throw this.#error;
    }
  }

  close(): void {
    clearInterval(this.#timer);
    this.#disconnect('closed');
  }

  /** An idle connection does not keep the process running, but an awaited reply must. */
  async #keepingAlive<T>(reply: Promise<T>): Promise<T> {
    if (this.#waiting++ === 0) this.#timer?.ref();
    try {
      return await reply;
    } finally {
      if (--this.#waiting === 0) this.#timer?.unref();
    }
  }

  #tick(createClient: CreateClient): void {
    const client = this.#client;
    this.#ticks += 1;
    if (this.#state === 'resolving') {
      if (this.#ticks === CONNECT_TICKS) this.#report(new Error('the name server has not answered yet'));
    } else if (!client) {
      if (this.#ticks >= RETRY_TICKS) void this.#connect(createClient);
    } else if (this.#state === 'idle') {
      this.#enter('pinging');
      this.#events.heartbeat(client).then(
        () => client === this.#client && this.#enter('idle'),
        (error: unknown) => this.#fail(client, error),
      );
    } else if (this.#ticks >= (this.#state === 'pinging' ? REPLY_TICKS : CONNECT_TICKS)) {
      this.#fail(client, new Error('it does not answer'));
    }
  }

  async #connect(createClient: CreateClient): Promise<void> {
    const { database, username, password } = this.#address;
    this.#enter('resolving');
    const socket = await resolveSocket(this.#address).catch((error: Error) => error);
    if (this.#state === 'closed') return;
    if (socket instanceof Error) {
      this.#disconnect('down');
      this.#report(socket);
      return;
    }
    const client = createClient({
      RESP: 3,
      socket: { ...socket, reconnectStrategy: false, connectTimeout: 2 * CONNECT_TICKS * TICK_MS },
      database,
      username,
      password,
      commandOptions: { timeout: undefined },
      disableClientInfo: true,
      maintNotifications: 'disabled',
    });
    client.on('error', (error: unknown) => this.#fail(client, error));
    client.unref();
    this.#client = client;
    this.#enter('connecting');
    try {
      await client.connect();
      await this.#events.heartbeat(client);
      await this.#events.prepare(client);
    } catch (error) {
      this.#fail(client, error);
    }
    if (client !== this.#client) return;
    this.#enter('idle');
    this.#endAttempt?.();
    if (!this.#outage) return;
    this.#outage = undefined;
    this.#events.onRecovery();
  }

  #fail(client: Client, error: unknown): void {
    if (client !== this.#client) return;
    this.#disconnect('down');
    this.#report(error);
  }

  /** Begins an outage, or updates its cause. */
  #report(error: unknown): void {
    const earlier = this.#outage;
    this.#outage = { since: earlier?.since ?? Date.now(), reason: reasonOf(error, this.#address.password) };
    this.#error = new Error(`Redis at ${this.#address.label} is unavailable: ${this.#outage.reason}`);
    this.#endAttempt?.();
    if (!earlier) this.#events.onOutage(this.#outage);
  }

  #disconnect(state: 'down' | 'closed'): void {
    const client = this.#client;
    this.#client = undefined;
    this.#enter(state);
    this.#endAttempt?.();
    if (client?.isOpen) client.destroy();
  }

  #enter(state: State): void {
    this.#state = state;
    this.#ticks = 0;
  }
}

function reasonOf(error: unknown, password: string | undefined): string {
  // A name with several addresses fails with an error for each, and no message of its own.
  const cause: unknown = error instanceof AggregateError ? error.errors[0] : error;
  // Redis quotes the arguments of a command that it does not know, as versions before 6 do with the login.
  const text = (cause instanceof Error ? cause.message : String(cause)).replace(/,? with args beginning.*/s, '').trim();
  return password ? text.replaceAll(password, '***') : text;
}
