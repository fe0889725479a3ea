import { type ChildProcess, fork } from 'node:child_process';
import { ConfigError, reasonOf } from '../../base/diagnostics/problem.js';
import type { LogOutputs } from '../../base/logging/log-outputs.js';
import type { LogLevel } from '../../base/logging/logger.js';
import { titleWords } from '../../base/logging/worker-title.js';
import type { Bound } from '../../base/ports/bind.js';
import { childExecArgv } from '../../base/system/inspector.js';
import { within } from '../../base/timing/deadline.js';
import type { Configuration } from '../../config/configuration.js';
import type {
  DrainOptions,
  SupervisorMethods,
  WorkerConfig,
  WorkerMethods,
  WorkerStatus,
} from '../../server/ipc/protocol.js';
import { type Endpoint, RpcChannel } from '../../server/ipc/rpc.js';
import { withinAllowance } from './allowance.js';
import { startHeartbeat } from './heartbeat.js';
import { onLines } from './lines.js';

const LOAD_TIMEOUT_SECONDS = Number(process.env.OZONED_LOAD_TIMEOUT) || 15;
/** A worker that has not answered by then is busy or stuck. */
const REPLY_TIMEOUT_SECONDS = 2;
/** The extra time that a draining worker gets for its extensions' stop hooks. */
const EXIT_GRACE_SECONDS = 3;

export interface WorkerOptions {
  readonly outputs: LogOutputs;
  /** For how long a worker's event loop may be blocked. */
  readonly hangSeconds: number;
  /** Whether a worker opens its inspector once it has loaded. */
  readonly inspect: boolean;
}

interface WorkerEvents {
  readonly imported: SupervisorMethods['imported'];
  broadcast(words: string[]): Promise<unknown[]>;
  /** The worker has exited or has asked to be replaced. May be called twice for one worker. */
  lost(worker: WorkerProcess, how: string): void;
  /** The worker's event loop is blocked. */
  hung(worker: WorkerProcess): void;
}

/** The supervisor's handle on one worker process. */
export class WorkerProcess {
  readonly startedAt = performance.now();
  readonly exited: Promise<void>;
  inspectorPort: number | undefined;
  readonly #child: ChildProcess;
  readonly #rpc: RpcChannel<WorkerMethods>;
  readonly #options: WorkerOptions;
  readonly #events: WorkerEvents;

  constructor(options: WorkerOptions, { logFiles, logFolders }: Configuration, events: WorkerEvents) {
    const { outputs, inspect } = options;
    this.#options = options;
    this.#events = events;
    // The worker's output is piped through the supervisor, so lines stay whole and a slow reader cannot block it.
    const child = fork(new URL('../worker/main.js', import.meta.url), titleWords(logFolders.keys()), {
      // Users attach at the supervisor's port, so the worker does not print its own.
      execArgv: [...childExecArgv('worker'), ...(inspect ? ['--inspect-publish-uid=http'] : [])],
      // Twice libuv's default, since the files of one disk may take only half of the threads.
      env: { UV_THREADPOOL_SIZE: '8', ...process.env },
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    this.#child = child;
    for (const name of ['stdout', 'stderr'] as const) {
      if (child[name]) onLines(child[name], (lines) => outputs.print(name, lines));
    }
    const methods: SupervisorMethods = {
      log(batch) {
        for (const { channel, destination, lines } of batch) {
          // A worker is not trusted to name a path: the supervisor may be root.
          const file = destination && logFiles.get(destination);
          if (file) outputs.files.write(file, lines);
          else if (destination) outputs.folders.write(destination, lines);
          else outputs.write(channel, lines);
        }
      },
      openLogFolder: (request) => outputs.folders.open(request, logFolders),
      imported: events.imported,
      broadcast: events.broadcast,
      exiting: () => events.lost(this, 'is leaving'),
    };
    this.#rpc = new RpcChannel(child as Endpoint, methods);
    this.exited = new Promise<string>((resolve) => {
      const closed = new Promise((done) => child.on('close', done));
      child.on('error', (error) => {
        if (child.pid === undefined) resolve(`could not be started (${reasonOf(error)})`);
      });
      child.on('exit', async (code, signal) => {
        // Wait for its last output, but only briefly: a process that it started may keep the pipes open for ever.
        await within(0.2, closed, () => {});
        for (const stream of [child.stdout, child.stderr]) stream?.destroy();
        resolve(signal ? `was killed by ${signal}` : `exited with code ${code}`);
      });
    }).then((how) => {
      this.#rpc.close(new ConfigError({ message: `the worker ${how}` }));
      events.lost(this, how);
    });
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  /** Returns the failures. */
  testExpectations(workerConfig: WorkerConfig): Promise<string[]> {
    return this.#withLoadTimeout(this.#rpc.call('testExpectations', workerConfig));
  }

  /** Returns the configuration's warnings. */
  async load(workerConfig: WorkerConfig): Promise<string[]> {
    const warnings = await this.#withLoadTimeout(this.#rpc.call('load', workerConfig));
    if (this.#options.inspect) this.inspectorPort = await this.#withLoadTimeout(this.#rpc.call('inspect', undefined));
    const stop = startHeartbeat({
      pid: this.pid as number,
      seconds: this.#options.hangSeconds,
      ping: () => this.#rpc.call('ping', undefined),
      onHang: () => this.#events.hung(this),
    });
    void this.exited.then(stop);
    return warnings;
  }

  async listen(ports: readonly Bound[]): Promise<void> {
    for (const { port, handle } of ports) await this.#withLoadTimeout(this.#rpc.call('listen', port, handle));
    await this.#rpc.notify('started', undefined);
  }

  setTicketSecret(secret: Uint8Array): void {
    void this.#rpc.notify('ticketSecret', secret);
  }

  setLogLevel(level: LogLevel): void {
    void this.#rpc.notify('logLevel', level);
  }

  audit(): void {
    void this.#rpc.notify('audit', undefined);
  }

  runCommand(words: string[]): Promise<unknown> {
    return this.#rpc.call('command', words);
  }

  /** Runs a command. Returns a list that holds its result, or an empty list if it fails or times out. */
  tryCommand(words: string[]): Promise<unknown[]> {
    const answer = this.runCommand(words).then(
      (result) => [result],
      () => [],
    );
    return within(REPLY_TIMEOUT_SECONDS, answer, () => []);
  }

  /** Returns `undefined` if the worker does not answer in time. */
  status(): Promise<WorkerStatus | undefined> {
    return within(REPLY_TIMEOUT_SECONDS, this.#rpc.call('status', undefined), () => undefined).catch(() => undefined);
  }

  /** Resolves once the worker accepts no more connections. Kills it if it has not exited soon after `seconds`. */
  async drain(options: DrainOptions): Promise<void> {
    void within(options.seconds + EXIT_GRACE_SECONDS, this.exited, () => this.kill());
    await within(REPLY_TIMEOUT_SECONDS, this.#rpc.call('drain', options), () => {}).catch(() => {});
  }

  kill(): void {
    this.#child.kill('SIGKILL');
  }

  #withLoadTimeout<T>(call: Promise<T>): Promise<T> {
    return withinAllowance(this.pid, LOAD_TIMEOUT_SECONDS, call, () => {
      const hint = 'Look for an endless loop or wait in an extension, or set OZONED_LOAD_TIMEOUT to more seconds.';
      return new ConfigError({
        message: `the extensions did not finish loading within ${LOAD_TIMEOUT_SECONDS} s`,
        hint,
      });
    });
  }
}
