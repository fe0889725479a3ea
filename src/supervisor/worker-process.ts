import { type ChildProcess, fork } from 'node:child_process';
import { ConfigError, reasonOf } from '../diagnostics/problem.js';
import type { Assignment, Departure, SupervisorMethods, WorkerMethods, WorkerStatus } from '../ipc/protocol.js';
import { type Endpoint, Link } from '../ipc/rpc.js';
import type { LogOutputs } from '../logging/log-outputs.js';
import type { Channel } from '../logging/logger.js';
import type { Bound } from '../ports/bind.js';
import { childExecArgv } from '../system/inspector.js';
import { within } from '../timing/deadline.js';
import { startHeartbeat } from './heartbeat.js';
import { onLines } from './lines.js';

const LOAD_SECONDS = Number(process.env.OZONED_LOAD_TIMEOUT) || 15;
/** A worker that has not answered by then is busy or stuck. */
const ANSWER_SECONDS = 2;
/** What a worker has after its last request, for its extensions' stop hooks. */
const EXIT_SECONDS = 3;

interface WorkerEvents {
  readonly imported: SupervisorMethods['imported'];
  broadcast(words: string[]): Promise<unknown[]>;
  /** It serves no more. May be called twice. */
  lost(worker: WorkerProcess, how: string): void;
  /** Its event loop has stopped turning. */
  hung(worker: WorkerProcess): void;
}

/** The supervisor's end of one worker. */
export class WorkerProcess {
  readonly startedAt = performance.now();
  readonly exited: Promise<void>;
  readonly #child: ChildProcess;
  readonly #link: Link<WorkerMethods>;
  readonly #hangSeconds: number;
  readonly #events: WorkerEvents;

  constructor(outputs: LogOutputs, hangSeconds: number, events: WorkerEvents) {
    this.#hangSeconds = hangSeconds;
    this.#events = events;
    // Its output goes through the supervisor, so that lines stay whole and a stalled reader stalls nobody.
    const child = fork(new URL('../worker/main.js', import.meta.url), {
      execArgv: childExecArgv('worker'),
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    this.#child = child;
    for (const name of ['stdout', 'stderr'] as const) {
      if (child[name]) onLines(child[name], (lines) => outputs.print(name, lines));
    }
    const methods: SupervisorMethods = {
      log(batch) {
        for (const [channel, lines] of Object.entries(batch)) outputs.write(channel as Channel, lines);
      },
      imported: events.imported,
      broadcast: events.broadcast,
      leaving: () => events.lost(this, 'is leaving'),
    };
    this.#link = new Link(child as Endpoint, methods);
    this.exited = new Promise<string>((resolve) => {
      const closed = new Promise((done) => child.on('close', done));
      child.on('error', (error) => child.pid === undefined && resolve(`could not be started (${reasonOf(error)})`));
      child.on('exit', async (code, signal) => {
        // Its last lines may still be on their way; but a process that it started may hold the pipes for ever.
        await within(0.2, closed, () => {});
        for (const stream of [child.stdout, child.stderr]) stream?.destroy();
        resolve(signal ? `was killed by ${signal}` : `exited with code ${code}`);
      });
    }).then((how) => {
      this.#link.close(new ConfigError({ message: `the worker ${how}` }));
      events.lost(this, how);
    });
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  /** Returns the configuration's warnings. */
  async load(assignment: Assignment): Promise<string[]> {
    const warnings = await this.#inTime(this.#link.call('load', assignment));
    const stop = startHeartbeat({
      pid: this.pid as number,
      seconds: this.#hangSeconds,
      ping: () => this.#link.call('ping', undefined),
      onHang: () => this.#events.hung(this),
    });
    void this.exited.then(stop);
    return warnings;
  }

  async listen(ports: readonly Bound[]): Promise<void> {
    for (const { port, handle } of ports) await this.#inTime(this.#link.call('listen', port, handle));
    await this.#link.tell('started', undefined);
  }

  audit(): void {
    void this.#link.tell('audit', undefined);
  }

  order(words: string[]): Promise<unknown> {
    return this.#link.call('order', words);
  }

  /** The result of an order in a list, which is empty if it fails or takes long. */
  ask(words: string[]): Promise<unknown[]> {
    const answer = this.order(words).then(
      (result) => [result],
      () => [],
    );
    return within(ANSWER_SECONDS, answer, () => []);
  }

  /** `undefined` if it does not answer. */
  status(): Promise<WorkerStatus | undefined> {
    return within(ANSWER_SECONDS, this.#link.call('status', undefined), () => undefined).catch(() => undefined);
  }

  /** Resolves once it accepts no more connections. It is killed if it outstays `seconds`. */
  async drain(departure: Departure): Promise<void> {
    void within(departure.seconds + EXIT_SECONDS, this.exited, () => this.kill());
    await within(ANSWER_SECONDS, this.#link.call('drain', departure), () => {}).catch(() => {});
  }

  kill(): void {
    this.#child.kill('SIGKILL');
  }

  #inTime<T>(call: Promise<T>): Promise<T> {
    return within(LOAD_SECONDS, call, () => {
      const hint = 'Look for an endless loop or wait in an extension, or set OZONED_LOAD_TIMEOUT to more seconds.';
      throw new ConfigError({ message: `the extensions did not finish loading within ${LOAD_SECONDS} s`, hint });
    });
  }
}
