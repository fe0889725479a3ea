import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../diagnostics/problem.js';
import type { Assignment, Departure } from '../ipc/protocol.js';
import type { LogOutputs } from '../logging/log-outputs.js';
import type { Logger } from '../logging/logger.js';
import type { Bound } from '../ports/bind.js';
import { WorkerProcess } from './worker-process.js';

const FIRST_BACK_OFF_MS = 100;
const MAX_BACK_OFF_MS = 5000;
/** A worker that has lived this long did not die of starting. */
const STABLE_MS = 10_000;
/** Workers that gave up and are finishing their requests, for each that serves. */
const MAX_LEAVING = 3;

interface GenerationEnvironment {
  readonly outputs: LogOutputs;
  readonly logger: Logger;
  /** For how long a worker's event loop may be blocked. */
  readonly hangSeconds: number;
  /** Is told the local files that extensions import, as they do. */
  onImports(paths: readonly string[]): void;
}

/** The workers of one version of the configuration. While it is current, it replaces those that die. */
export class Generation {
  readonly number: number;
  readonly assignment: Assignment;
  /** Every process that has not exited. */
  readonly workers = new Set<WorkerProcess>();
  /** Those that accept connections. */
  readonly serving = new Set<WorkerProcess>();
  readonly #environment: GenerationEnvironment;
  readonly #sources = new Map<string, string>();
  readonly #leaving = new Set<WorkerProcess>();
  #ports: readonly Bound[] = [];
  #retired = false;
  #backOff = 0;

  constructor(number: number, assignment: Assignment, environment: GenerationEnvironment) {
    this.number = number;
    this.assignment = assignment;
    this.#environment = environment;
  }

  /** Starts the workers and has them load. Returns the configuration's warnings. */
  async load(): Promise<string[]> {
    const { settings, problems } = this.assignment.configuration;
    const count = problems.length > 0 ? 1 : settings.workers;
    const [warnings = []] = await Promise.all(Array.from({ length: count }, () => this.#spawn().load(this.assignment)));
    return warnings;
  }

  async listen(ports: readonly Bound[]): Promise<void> {
    this.#ports = ports;
    const missing = this.assignment.configuration.settings.workers - this.workers.size;
    await Promise.all(Array.from(this.workers, (worker) => this.#enlist(worker)));
    [...this.serving][0]?.audit();
    for (let count = 0; count < missing; count++) void this.#replace();
  }

  /** Resolves once no worker accepts connections any more. */
  async drain(departure: Departure): Promise<void> {
    this.#retired = true;
    this.serving.clear();
    await Promise.all(Array.from(this.workers, (worker) => worker.drain(departure)));
  }

  /** For a generation that never served, whose workers may be stuck in an extension. */
  async kill(): Promise<void> {
    this.#retired = true;
    for (const worker of this.workers) worker.kill();
    await this.ended();
  }

  async ended(): Promise<void> {
    await Promise.all(Array.from(this.workers, ({ exited }) => exited));
  }

  #spawn(): WorkerProcess {
    const worker: WorkerProcess = new WorkerProcess(this.#environment.outputs, this.#environment.hangSeconds, {
      broadcast: async (words) =>
        (await Promise.all([...new Set([worker, ...this.serving])].map((one) => one.ask(words)))).flat(),
      imported: ({ paths, sources }) => {
        for (const [path, text] of sources) if (!this.#sources.has(path)) this.#sources.set(path, text);
        this.#environment.onImports(paths);
      },
      lost: (one, how) => this.#lost(one, how),
      hung: (one) => this.#hung(one),
    });
    this.workers.add(worker);
    void worker.exited.then(() => this.workers.delete(worker) && this.#leaving.delete(worker));
    return worker;
  }

  async #enlist(worker: WorkerProcess): Promise<void> {
    await worker.listen(this.#ports);
    if (!this.#retired) this.serving.add(worker);
  }

  /** It is replaced without waiting for its exit, which a stuck system call can put off. */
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
    const { workers, shutdownTimeout } = this.assignment.configuration.settings;
    void worker.drain({ reason: 'replaced', seconds: shutdownTimeout });
    if (this.#leaving.add(worker).size > MAX_LEAVING * workers) [...this.#leaving][0]?.kill();
    if (performance.now() - worker.startedAt > STABLE_MS) this.#backOff = 0;
    void this.#replace();
  }

  /** The new worker gets the configuration and the modules' text as they were loaded, whatever is on disk now. */
  async #replace(): Promise<void> {
    for (;;) {
      const wait = this.#backOff;
      this.#backOff = Math.min(MAX_BACK_OFF_MS, wait * 2 || FIRST_BACK_OFF_MS);
      await sleep(wait);
      if (this.#retired) return;
      const worker = this.#spawn();
      try {
        await worker.load({ ...this.assignment, pinned: this.#sources });
        if (!this.#retired) await this.#enlist(worker);
        return;
      } catch (error) {
        worker.kill();
        if (!this.#retired) this.#environment.logger.error(`a new worker failed to start: ${messageOf(error)}`);
      }
    }
  }
}
