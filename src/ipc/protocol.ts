import type { StopReason } from '../api/hooks.js';
import type { Account } from '../config/account.js';
import type { Configuration } from '../config/configuration.js';
import type { Imports } from '../loader/importer.js';
import type { LocalSources } from '../loader/local-modules.js';
import type { AccessLogFormat } from '../logging/access-log.js';
import type { Channel, LogLevel } from '../logging/logger.js';
import type { Handle } from '../ports/bind.js';
import type { Port } from '../ports/port.js';

/** All that a worker needs, so that one started later serves the same even if the files have changed. */
export interface Assignment {
  readonly configuration: Configuration;
  readonly account: Account | undefined;
  readonly logLevel: LogLevel;
  readonly accessLog: AccessLogFormat;
  readonly pinned: LocalSources;
}

export interface Departure {
  readonly reason: StopReason;
  readonly seconds: number;
  /** Whether idle connections may send one more request. */
  readonly gently?: boolean;
}

export interface WorkerStatus {
  readonly connections: number;
  readonly requests: number;
  readonly rss: number;
}

/** What a supervisor can ask of a worker, in the order of its life. */
export type WorkerMethods = {
  /** Returns the warnings. */
  load(assignment: Assignment): Promise<string[]>;
  listen(port: Port, handle: Handle): Promise<void>;
  started(nothing: undefined): void;
  /** Logs the warnings that take long to find. */
  audit(nothing: undefined): Promise<void>;
  order(words: string[]): Promise<unknown>;
  /** The heartbeat. `debugging` says that the inspector is open, so that a breakpoint may hold the worker up. */
  ping(nothing: undefined): { debugging: boolean };
  status(nothing: undefined): WorkerStatus;
  /** A worker that is replaced accepts no more connections once this returns. It exits when those it has are done. */
  drain(departure: Departure): void;
};

/** What a worker can tell its supervisor. */
export type SupervisorMethods = {
  log(batch: Partial<Record<Channel, string>>): void;
  imported(imports: Imports): void;
  broadcast(words: string[]): Promise<unknown[]>;
  /** It has stopped accepting of its own accord. */
  leaving(nothing: undefined): void;
};
