import type { StopReason } from '../../api/hooks.js';
import type { AccessLogFormat } from '../../base/logging/access-log.js';
import type { FolderRequest } from '../../base/logging/log-folders.js';
import type { Channel, LogLevel } from '../../base/logging/logger.js';
import type { Handle } from '../../base/ports/bind.js';
import type { Port } from '../../base/ports/port.js';
import type { Account } from '../../config/account.js';
import type { Configuration } from '../../config/configuration.js';

/** The source text of local modules, by path. */
type ModuleSources = ReadonlyMap<string, string>;

/** Everything that a worker needs to start. A replacement gets the same, even if the files have changed since. */
export interface WorkerConfig {
  readonly configuration: Configuration;
  readonly account: Account | undefined;
  readonly logLevel: LogLevel;
  /** The format of an access log that has neither a `format` nor a `file`. */
  readonly usualLogFormat: AccessLogFormat;
  /** Sources to use instead of the files on disk. */
  readonly pinned: ModuleSources;
}

/** Lines for a channel's log, or for a `destination` among the configuration's `logFiles` or in its `logFolders`. */
export interface LogLines {
  readonly channel: Channel;
  readonly destination: string | undefined;
  lines: string;
}

export interface DrainOptions {
  readonly reason: StopReason;
  readonly seconds: number;
  /** Whether idle connections may send one more request. */
  readonly allowLastRequest?: boolean;
}

export interface WorkerStatus {
  readonly connections: number;
  readonly requests: number;
  readonly rss: number;
  /** What extensions have to say. */
  readonly notes: readonly string[];
}

/** How a worker's error starts when neither it nor an extension knows a command. */
export const NO_SUCH_COMMAND = 'there is no such command';

/** The methods that the supervisor calls on a worker, in lifecycle order. */
export type WorkerMethods = {
  /** Loads the configuration only to test each `<expect>`, and returns the failures. Such a worker never serves. */
  testExpectations(workerConfig: WorkerConfig): Promise<string[]>;
  /** Returns the warnings. */
  load(workerConfig: WorkerConfig): Promise<string[]>;
  /** Opens the inspector and returns its port. It comes after `load`, which has dropped root's privileges. */
  inspect(nothing: undefined): number;
  /** Sets what TLS session tickets are sealed with. */
  ticketSecret(secret: Uint8Array): void;
  logLevel(level: LogLevel): void;
  listen(port: Port, handle: Handle): Promise<void>;
  started(nothing: undefined): void;
  /** Runs the slow configuration checks and logs their warnings. */
  audit(nothing: undefined): Promise<void>;
  command(words: string[]): Promise<unknown>;
  /** The heartbeat. `debugging` means that the inspector is open, so the worker may pause at a breakpoint. */
  ping(nothing: undefined): { debugging: boolean };
  status(nothing: undefined): WorkerStatus;
  /**
   * Has the worker finish its connections and exit. If it is being replaced, it stops accepting before this returns.
   */
  drain(options: DrainOptions): void;
};

/** The methods that a worker calls on the supervisor. */
export type SupervisorMethods = {
  log(batch: readonly LogLines[]): void;
  /** Returns warnings. */
  openLogFolder(request: FolderRequest): Promise<string[]>;
  /** Reports the local files that the worker has imported or tried to import. */
  imported(imports: { readonly paths: readonly string[]; readonly sources: ModuleSources }): void;
  broadcast(words: string[]): Promise<unknown[]>;
  /** The worker is draining on its own initiative, and needs a replacement. */
  exiting(nothing: undefined): void;
};
