import { checkReachable, findAccount, isRoot } from '../config/account.js';
import { type ConfigInput, type Configuration, readConfiguration } from '../config/configuration.js';
import { ConfigError, messageOf, problemsOf } from '../diagnostics/problem.js';
import type { Assignment } from '../ipc/protocol.js';
import type { LogOutputs } from '../logging/log-outputs.js';
import { createLogger, type Logger, type LogLevel } from '../logging/logger.js';
import { portUrl } from '../ports/port.js';
import type { Change } from './change.js';
import { CommandPipe } from './command-pipe.js';
import { createDataFolders } from './data-folders.js';
import { Draining } from './draining.js';
import { Generation } from './generation.js';
import { Ports } from './ports.js';
import type { Watcher } from './watcher.js';

interface SupervisorOptions {
  readonly input: ConfigInput;
  readonly outputs: LogOutputs;
  readonly logLevel: LogLevel;
  readonly hangSeconds: number;
  readonly watcher: Watcher | undefined;
  /** Receives each line of the command pipe. */
  onOrder(line: string): void;
}

/** Owns the ports and the logs, runs no extension's code, and moves traffic from one generation to the next. */
export class Supervisor {
  readonly logger: Logger;
  readonly outputs: LogOutputs;
  readonly draining: Draining;
  input: ConfigInput;
  current: Generation | undefined;
  /** Why the last reload failed, if it did. */
  failure: string | undefined;
  readonly #options: SupervisorOptions;
  readonly #ports = new Ports();
  readonly #pipe: CommandPipe;
  #generations = 0;
  #starting: Generation | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #waiting: { file: string | undefined; outcome: Promise<string[]> } | undefined;
  #stopping = false;

  constructor(options: SupervisorOptions) {
    this.#options = options;
    this.input = options.input;
    this.outputs = options.outputs;
    this.logger = createLogger(options.outputs.write, options.logLevel);
    this.draining = new Draining(this.logger);
    this.#pipe = new CommandPipe(options.onOrder);
  }

  get urls(): string[] {
    return this.#ports.bound.map(({ port }) => portUrl(port));
  }

  /**
   * Loads the configuration, or from now on another file, and returns its warnings. Loads run one at a time, and
   * those that wait together are one. On failure, what was serving goes on.
   */
  load(file?: string): Promise<string[]> {
    if (this.#waiting && this.#waiting.file === file) return this.#waiting.outcome;
    const outcome: Promise<string[]> = this.#queue.then(() => {
      if (this.#waiting?.outcome === outcome) this.#waiting = undefined;
      return this.#loadNow(file === undefined ? this.input : { file });
    });
    this.#waiting = { file, outcome };
    this.#queue = outcome.then(
      () => (this.failure = undefined),
      (error: unknown) => (this.failure = messageOf(error)),
    );
    return outcome;
  }

  /** Closes the ports and waits for the workers. A second call can shorten the wait. */
  async stop(seconds = this.current?.assignment.configuration.settings.shutdownTimeout ?? 0): Promise<void> {
    this.#stopping = true;
    await Promise.all([this.#starting?.kill(), this.#options.watcher?.close()]);
    await this.#queue;
    this.#ports.close();
    const all = [...this.draining.generations, ...(this.current ? [this.current] : [])];
    await Promise.all(
      all.map((generation) => generation.drain({ reason: 'shutdown', seconds }).then(() => generation.ended())),
    );
    this.#pipe.close();
  }

  async #loadNow(input: ConfigInput): Promise<string[]> {
    const { watcher, hangSeconds } = this.#options;
    const since = Date.now();
    watcher?.markSeen();
    const configuration = readConfiguration(input);
    const needed = new Set<string>();
    const onImports = (paths: readonly string[]): void => {
      for (const path of paths) needed.add(path);
      watcher?.add(paths, this.current?.assignment.configuration === configuration ? Date.now() : since);
    };
    onImports([...configuration.files, ...configuration.folders]);

    const assignment = await this.#assign(configuration);
    const warnings = await this.#takeOver(
      new Generation(this.#generations + 1, assignment, {
        outputs: this.outputs,
        logger: this.logger,
        hangSeconds,
        onImports,
      }),
    );
    this.#generations += 1;
    this.input = input;
    watcher?.keepOnly(needed);
    if (isRoot() && !assignment.account?.uid) warnings.push('serving as root; name an unprivileged <user> in <server>');
    for (const warning of warnings) this.logger.warn(warning);
    return warnings;
  }

  async #assign(configuration: Configuration): Promise<Assignment> {
    const { settings, problems } = configuration;
    const toTerminal = process.stdout.isTTY && !settings.logDir && !settings.syslog;
    const accessLog = settings.accessLog ?? (toTerminal ? 'readable' : 'json');
    try {
      // A faulty configuration still goes to a worker, to have all its faults found; but not as root by accident.
      const fallback = problems.length > 0 ? this.current?.assignment.account : undefined;
      const account = (await findAccount(configuration)) ?? fallback;
      checkReachable(account, configuration);
      return { configuration, account, accessLog, logLevel: this.#options.logLevel, pinned: new Map() };
    } catch (error) {
      throw new ConfigError([...problems, ...problemsOf(error)]);
    }
  }

  /** Builds the new state whole, switches, then disposes of the old; or, on failure, of the new. */
  async #takeOver(generation: Generation): Promise<string[]> {
    const { configuration, account } = generation.assignment;
    const { settings, problems } = configuration;
    const changes: Change[] = [];
    const warnings = problems.length > 0 ? [] : await createDataFolders(settings, account);
    try {
      this.#refuseIfStopping();
      this.#starting = generation;
      warnings.push(...(await generation.load()));
      this.#starting = undefined;
      const { bound, change } = await this.#ports.prepare(settings.ports);
      changes.push(change);
      changes.push(await this.#pipe.prepare(settings));
      const logs = await this.outputs.prepare(settings);
      // Before the first generation, nothing else is writing, and its first lines belong in the logs.
      if (this.current) changes.push(logs);
      else logs(true);
      this.#refuseIfStopping();
      await generation.listen(bound);
    } catch (error) {
      // Once it has loaded, it has stop hooks to run, and may even hold requests.
      if (this.#starting) await generation.kill();
      else await this.draining.add(generation, settings.shutdownTimeout);
      this.#starting = undefined;
      for (const change of changes) change(false);
      this.#refuseIfStopping();
      throw error;
    }
    const old = this.current;
    this.current = generation;
    for (const change of changes) change(true);
    if (old) await this.draining.add(old, settings.drainTimeout);
    return warnings;
  }

  #refuseIfStopping(): void {
    if (this.#stopping) throw new ConfigError({ message: 'the server is stopping' });
  }
}
