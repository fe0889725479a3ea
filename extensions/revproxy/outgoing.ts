import type { Headers, Reply, Request } from 'ozoned';
import type { ReplayableBody } from './replayable-body.js';

export const MAX_HEAD_BYTES = 64 * 1024;

/** Where an upstream listens. */
export interface Address {
  /** As the configuration writes it, for logs and metrics. */
  readonly label: string;
  /** `http://` or `https://`, and a host. */
  readonly origin: string;
  readonly socketPath?: string | undefined;
  readonly h2c?: boolean | undefined;
}

/** How connections are made. */
export interface ConnectOptions {
  readonly timeoutMs: number;
  readonly ca: string | undefined;
  /** The name to ask for and to verify over TLS, in place of the address's own. */
  readonly servername: string | undefined;
  /** Whether all requests go over one connection, which belongs to one client. */
  readonly pinned?: boolean;
}

/** One attempt to send a request upstream. */
export interface Outgoing {
  readonly request: Request;
  readonly address: Address;
  readonly method: string;
  readonly target: string;
  /** The protocol to switch to. */
  readonly upgrade: string | undefined;
  readonly headers: Headers;
  readonly body: ReplayableBody | undefined;
  /** Whether it must have a new connection of its own. */
  readonly fresh: boolean;
}

export interface Client {
  /** Resolves when the response begins; its body then flows as fast as it is read. Rejects with an `UpstreamError`. */
  send(outgoing: Outgoing): Promise<Reply>;
  close(): unknown;
}

/**
 * How far a failed attempt got: `unsent` if the upstream cannot have seen it, `stale` if a kept connection was closed
 * before any of the response came, and otherwise `sent`.
 */
export type Stage = 'unsent' | 'stale' | 'sent';

export class UpstreamError extends Error {
  declare readonly cause: Error & { code?: string };
  readonly stage: Stage;

  constructor(stage: Stage, cause: Error & { code?: string }) {
    super(cause.message || cause.code, { cause });
    this.stage = stage;
  }
}

export function timeoutError({ timeoutMs }: ConnectOptions): Error {
  return Object.assign(new Error(`it was silent for ${timeoutMs / 1000} s`), { code: 'ETIMEDOUT' });
}
