import { type Headers, HttpError, type Reply, type Request } from 'ozoned';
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
  /** What sets the timeout, for the log. */
  readonly timeoutSetting: string;
  readonly ca: string | undefined;
  /** The name to ask for and to verify over TLS, in place of the address's own. */
  readonly servername: string | undefined;
  /** Whether all requests go over one connection, which belongs to one client. */
  readonly pinned?: boolean;
  /** Whether early hints are dropped. Nothing filters their headers. */
  readonly untrusted?: boolean;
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
 * How far a failed attempt got:
 *
 * - `unsent`: the upstream cannot have seen it.
 * - `stale`: a kept connection was closed before any of the response came.
 * - `dropped`: so was a new one, as when the upstream crashes.
 * - `taken`: the upstream has the request, and its response is late or invalid.
 */
export type Stage = 'unsent' | 'stale' | 'dropped' | 'taken';

type SystemError = Error & { code?: string };

export class UpstreamError extends Error {
  declare readonly cause: SystemError;
  readonly stage: Stage;

  constructor(stage: Stage, cause: SystemError) {
    super(cause.message || cause.code, { cause });
    this.stage = stage;
  }
}

export function timeoutError({ timeoutMs, timeoutSetting }: ConnectOptions): Error {
  const message = `it was silent for ${timeoutMs / 1000} s, the limit that ${timeoutSetting} sets`;
  return Object.assign(new Error(message), { code: 'ETIMEDOUT' });
}

/** The client's 502 or 504, and the log's line: "the upstream LABEL `what`: why". */
export function gatewayError({ label }: Address, what: string, { message, code }: SystemError): HttpError {
  const cause = `the upstream ${label} ${what}: ${(message || String(code)).trim()}`;
  return new HttpError(code === 'ETIMEDOUT' ? 504 : 502, undefined, { cause });
}

/** What a response's body fails with. An `HttpError` comes from the client's own body. */
export function bodyError(address: Address, error: Error): Error {
  return error instanceof HttpError ? error : gatewayError(address, 'did not finish its response', error);
}
