import { ConfigError, messageOf } from '../../base/diagnostics/problem.js';

/** Functions that one process offers another. Arguments and results must survive the structured clone. */
type Methods = Record<string, (argument: never, handle: never) => unknown>;

/** What `ChildProcess` and `process`, the two ends of Node's IPC channel, have in common. */
export interface Endpoint {
  send?(message: object, handle: never, done: (error: Error | null) => void): boolean;
  on(event: 'message', listener: (message: Message | null, handle: unknown) => void): unknown;
}

type Message =
  | { readonly ozoned: 'call'; readonly id?: number; readonly method: string; readonly argument: unknown }
  | { readonly ozoned: 'result'; readonly id: number; readonly value?: unknown; readonly error?: string };

/** Remote procedure calls between the supervisor and a worker. A remote error rejects with a `ConfigError`. */
export class RpcChannel<Remote extends Methods> {
  readonly #endpoint: Endpoint;
  readonly #pending = new Map<number, { resolve(value: never): void; reject(error: Error): void }>();
  #lastId = 0;
  #closed: Error | undefined;

  constructor(endpoint: Endpoint, local: Methods) {
    this.#endpoint = endpoint;
    endpoint.on('message', (message, handle) => {
      if (message?.ozoned === 'call') void this.#answer(local, message, handle);
      if (message?.ozoned !== 'result') return;
      const pending = this.#pending.get(message.id);
      this.#pending.delete(message.id);
      if (message.error === undefined) pending?.resolve(message.value as never);
      else pending?.reject(new ConfigError({ message: String(message.error) }));
    });
  }

  call<Name extends keyof Remote & string>(
    method: Name,
    argument: Parameters<Remote[Name]>[0],
    handle?: object,
  ): Promise<Awaited<ReturnType<Remote[Name]>>> {
    return new Promise((resolve, reject) => {
      if (this.#closed) throw this.#closed;
      const id = ++this.#lastId;
      this.#pending.set(id, { resolve, reject });
      void this.#send({ ozoned: 'call', id, method, argument }, handle);
    });
  }

  /** Sends a call that gets no reply. Resolves once the message has been sent, or sending has failed. */
  notify<Name extends keyof Remote & string>(method: Name, argument: Parameters<Remote[Name]>[0]): Promise<void> {
    return this.#send({ ozoned: 'call', method, argument });
  }

  /** Fails every call that is still waiting, and all later ones. */
  close(reason: Error): void {
    this.#closed ??= reason;
    for (const { reject } of this.#pending.values()) reject(this.#closed);
    this.#pending.clear();
  }

  async #answer(
    local: Methods,
    { id, method, argument }: Message & { ozoned: 'call' },
    handle: unknown,
  ): Promise<void> {
    try {
      const value = await local[method]?.(argument as never, handle as never);
      if (id !== undefined) await this.#send({ ozoned: 'result', id, value });
    } catch (error) {
      if (id !== undefined) await this.#send({ ozoned: 'result', id, error: messageOf(error) });
    }
  }

  #send(message: Message, handle?: object): Promise<void> {
    return new Promise((resolve) => {
      if (this.#endpoint.send) this.#endpoint.send(message, handle as never, () => resolve());
      else resolve();
    });
  }
}
