/**
 * A generation is the set of worker processes that run one version of the configuration. A reload never changes a
 * running worker: it starts a new generation and drains the old one.
 *
 * A generation loads, then listens, and in the end is drained or killed ("retired"). While it listens, it replaces each
 * worker that exits or hangs, with exponential back-off. A replacement gets the configuration and the module sources
 * that the generation first loaded, so all its workers run the same code even if the files have changed.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../base/diagnostics/problem.js';
import type { Logger, LogLevel } from '../../base/logging/logger.js';
import type { Bound } from '../../base/ports/bind.js';
import type { DrainOptions, WorkerConfig } from '../../server/ipc/protocol.js';
import { type WorkerOptions, WorkerProcess } from './worker-process.js';

const FIRST_BACK_OFF_MS = 100;
const MAX_BACK_OFF_MS = 5000;
/** A worker that has run this long started successfully, so its exit resets the back-off. */
const STABLE_MS = 10_000;
/** How many replaced workers may still be finishing their requests, per configured worker. */
const MAX_DRAINING_PER_WORKER = 3;

interface GenerationEnvironment extends WorkerOptions {
  readonly logger: Logger;
  ticketSecret(): Uint8Array;
  logLevel(): LogLevel;
  /** Called with the paths of local files as extensions import them. */
  onImports(paths: readonly string[]): void;
  /** Called when a worker has taken the place of one that was lost. */
  onReplaced(): void;
}

/** The workers of one version of the configuration. While it is current, it replaces those that die. */
export class Generation {
  readonly number: number;
  readonly workerConfig: WorkerConfig;
  /** Every process that has not exited. */
  readonly workers = new Set<WorkerProcess>();
  /** The workers that accept connections. */
  readonly serving = new Set<WorkerProcess>();
  readonly #environment: GenerationEnvironment;
  readonly #sources = new Map<string, string>();
  readonly #draining = new Set<WorkerProcess>();
  #ports: readonly Bound[] = [];
  #first: readonly WorkerProcess[] | undefined;
  #retired = false;
  #backOff = 0;

  constructor(number: number, workerConfig: WorkerConfig, environment: GenerationEnvironment) {
    this.number = number;
    this.workerConfig = workerConfig;
    this.#environment = environment;
  }

  /**
   * Returns the failures of the configuration's `<expect>` elements. They run in a process of their own, which has ended
   * before the workers load, so no worker inherits a cache entry, a counter or an extension's state from them.
   */
  async testExpectations(): Promise<string[]> {
    if (this.workerConfig.configuration.expects.length === 0) return [];
    const worker = this.#spawn();
    // Meanwhile the workers start Node and the server's own code.
    this.#firstWorkers();
    try {
      return await worker.testExpectations(this.workerConfig);
    } finally {
      worker.kill();
      await worker.exited;
    }
  }

  /** Starts the workers and has them load. Returns the configuration's warnings. */
  async load(): Promise<string[]> {
    // The workers run the very code that met the expectations.
    const workerConfig = { ...this.workerConfig, pinned: new Map(this.#sources) };
    const [warnings = []] = await Promise.all(this.#firstWorkers().map((worker) => worker.load(workerConfig)));
    return warnings;
  }

  async listen(ports: readonly Bound[]): Promise<void> {
    this.#ports = ports;
    const missing = this.workerConfig.configuration.settings.workers - this.workers.size;
    await Promise.all(Array.from(this.workers, (worker) => this.#startServing(worker)));
    const [first] = this.serving;
    first?.audit();
    for (let count = 0; count < missing; count++) void this.#replace();
  }

  /** Resolves once no worker accepts connections any more. */
  async drain(options: DrainOptions): Promise<void> {
    this.#retired = true;
    this.serving.clear();
    await Promise.all(Array.from(this.workers, (worker) => worker.drain(options)));
  }

  /** Kills the workers of a generation that never served. They may be stuck in an extension. */
  async kill(): Promise<void> {
    this.#retired = true;
    for (const worker of this.workers) worker.kill();
    await this.ended();
  }

  async ended(): Promise<void> {
    await Promise.all(Array.from(this.workers, ({ exited }) => exited));
  }

  #firstWorkers(): readonly WorkerProcess[] {
    const { settings, problems } = this.workerConfig.configuration;
    // One worker is enough to report the problems of an invalid configuration.
    this.#first ??= Array.from({ length: problems.length > 0 ? 1 : settings.workers }, () => this.#spawn());
    return this.#first;
  }

  #spawn(): WorkerProcess {
    const worker: WorkerProcess = new WorkerProcess(this.#environment, this.workerConfig.configuration, {
      broadcast: async (words) => {
        const recipients = [...new Set([worker, ...this.serving])];
        const results = await Promise.all(recipients.map((one) => one.tryCommand(words)));
        return results.flat();
      },
      imported: ({ paths, sources }) => {
        for (const [path, text] of sources) if (!this.#sources.has(path)) this.#sources.set(path, text);
        this.#environment.onImports(paths);
      },
      lost: (one, how) => this.#lost(one, how),
      hung: (one) => this.#hung(one),
    });
    this.workers.add(worker);
    void worker.exited.then(() => {
      this.workers.delete(worker);
      this.#draining.delete(worker);
    });
    return worker;
  }

  async #startServing(worker: WorkerProcess): Promise<void> {
    worker.setTicketSecret(this.#environment.ticketSecret());
    worker.setLogLevel(this.#environment.logLevel());
    await worker.listen(this.#ports);
    if (!this.#retired) this.serving.add(worker);
  }

  /** Kills and replaces a hung worker without waiting for its exit, which a blocked system call can delay. */
  #hung(worker: WorkerProcess): void {
    const { logger, hangSeconds } = this.#environment;
    const how = `hangs (its event loop has been blocked for ${hangSeconds} s) and is killed`;
    worker.kill();
    if (this.serving.has(worker)) this.#lost(worker, how);
    else logger.error(`worker ${worker.pid} ${how}`);
  }

  #lost(worker: WorkerProcess, how: string): void {
    if (!this.serving.delete(worker) || this.#retired) return;
    this.#environment.logger.error(`worker ${worker.pid} ${how}; starting another`);
    const { workers, shutdownTimeout } = this.workerConfig.configuration.settings;
    void worker.drain({ reason: 'replaced', seconds: shutdownTimeout });
    this.#draining.add(worker);
    if (this.#draining.size > MAX_DRAINING_PER_WORKER * workers) {
      const [oldest] = this.#draining;
      oldest?.kill();
    }
    if (performance.now() - worker.startedAt > STABLE_MS) this.#backOff = 0;
    void this.#replace();
  }

  /**
   * Starts a replacement worker, and retries with exponential back-off until one serves or the generation is retired.
   */
  async #replace(): Promise<void> {
    for (;;) {
      const wait = this.#backOff;
      this.#backOff = Math.min(MAX_BACK_OFF_MS, wait * 2 || FIRST_BACK_OFF_MS);
      await sleep(wait);
      if (this.#retired) return;
      const worker = this.#spawn();
      try {
        await worker.load({ ...this.workerConfig, pinned: this.#sources });
        if (!this.#retired) await this.#startServing(worker);
        this.#environment.onReplaced();
        return;
      } catch (error) {
        worker.kill();
        if (!this.#retired) this.#environment.logger.error(`a new worker failed to start: ${messageOf(error)}`);
      }
    }
  }
}
