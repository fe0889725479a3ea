/**
 * The supervisor is the equivalent of nginx's master process. It owns the ports, the logs and the command pipe, and
 * runs no extension code.
 *
 * A reload is a transaction. It reads the configuration, has a new generation of workers load it, and opens the new
 * ports, pipe and logs as staged changes. Once the new workers listen, it commits the changes and drains the old
 * generation. If any step fails, it rolls the changes back and ends the new generation, and the old one keeps serving.
 * The first start takes the same path, without an old generation.
 */

import { randomBytes } from 'node:crypto';
import { ConfigError, messageOf, problemsOf, reasonOf } from '../../base/diagnostics/problem.js';
import { LogLevels } from '../../base/logging/log-levels.js';
import type { LogOutputs } from '../../base/logging/log-outputs.js';
import { createLogger, type Logger, type LogLevel, setLogLevel } from '../../base/logging/logger.js';
import { portUrl } from '../../base/ports/port.js';
import type { StagedChange } from '../../base/system/staged-change.js';
import { openFolder } from '../../base/system/trusted-path.js';
import type { Account } from '../../config/account.js';
import { checkCanSwitchTo, findAccount, isRoot } from '../../config/account.js';
import { type ConfigInput, type Configuration, readConfiguration } from '../../config/configuration.js';
import type { ServerSettings } from '../../config/server-settings.js';
import type { WorkerConfig } from '../../server/ipc/protocol.js';
import { CommandPipe } from './command-pipe.js';
import { DrainingGenerations } from './draining.js';
import { Generation } from './generation.js';
import type { InspectorPort } from './inspector-port.js';
import { Ports } from './ports.js';
import { ServiceManager } from './service-manager.js';
import type { Watcher } from './watcher.js';

/** Whoever learns a ticket secret can read the TLS 1.2 sessions of this long. It is never written to disk. */
const TICKET_ROTATION_MS = 6 * 3600 * 1000;

interface SupervisorOptions {
  readonly input: ConfigInput;
  readonly outputs: LogOutputs;
  readonly logLevel: LogLevel;
  readonly hangSeconds: number;
  readonly watcher: Watcher | undefined;
  /** Present under `--inspect`. */
  readonly inspector: InspectorPort | undefined;
  /** Receives each line of the command pipe. */
  onCommand(line: string): void;
}

/** Loads configurations, and moves traffic from one generation of workers to the next. */
export class Supervisor {
  readonly logger: Logger;
  readonly outputs: LogOutputs;
  readonly draining: DrainingGenerations;
  readonly serviceManager: ServiceManager;
  input: ConfigInput;
  current: Generation | undefined;
  /** Why the last reload failed, if it did. */
  failure: string | undefined;
  readonly #options: SupervisorOptions;
  readonly #ports = new Ports();
  readonly #pipe: CommandPipe;
  readonly #logLevels: LogLevels;
  #ticketSecret = randomBytes(32);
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
    this.#logLevels = new LogLevels(options.logLevel);
    this.draining = new DrainingGenerations(this.logger);
    this.serviceManager = new ServiceManager(this.logger);
    this.#pipe = new CommandPipe(options.onCommand);
    setInterval(() => this.#rotateTicketSecret(), TICKET_ROTATION_MS).unref();
  }

  get urls(): string[] {
    return this.#ports.bound.map(({ port }) => portUrl(port));
  }

  /**
   * Loads the configuration and returns its warnings. If `file` is given and loads, later reloads use it too. Loads run
   * one at a time, and consecutive queued loads of the same file are coalesced into one.
   */
  load(file?: string): Promise<string[]> {
    if (this.#waiting && this.#waiting.file === file) return this.#waiting.outcome;
    const outcome: Promise<string[]> = this.#queue.then(() => {
      if (this.#waiting?.outcome === outcome) this.#waiting = undefined;
      return this.#loadNow(file === undefined ? this.input : { file });
    });
    this.#waiting = { file, outcome };
    this.#queue = outcome.then(
      () => {
        this.failure = undefined;
      },
      (error: unknown) => {
        this.failure = messageOf(error);
      },
    );
    return outcome;
  }

  /** Carries out `logs:SECTION [LEVEL]`. The level outlasts reloads. */
  setLogLevel(section: string, name: string | undefined): void {
    this.#logLevels.set(section, name);
    setLogLevel(this.logger, this.#logLevels.current);
    for (const worker of this.current?.workers ?? []) worker.setLogLevel(this.#logLevels.current);
  }

  /** Closes the ports and waits for the workers. A second call can shorten the wait. */
  async stop(seconds = this.current?.workerConfig.configuration.settings.shutdownTimeout ?? 0): Promise<void> {
    this.#stopping = true;
    // A worker cannot drain while it is paused, nor exit while a debugger is attached.
    this.#options.inspector?.close();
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
    const { watcher, hangSeconds, inspector } = this.#options;
    const since = Date.now();
    watcher?.markSeen();
    const written = readConfiguration(input);
    // With several workers, most requests would miss the one that has the breakpoints.
    const configuration = inspector ? { ...written, settings: { ...written.settings, workers: 1 } } : written;
    const needed = new Set<string>();
    const onImports = (paths: readonly string[]): void => {
      for (const path of paths) needed.add(path);
      // Once this generation serves, an import is a lazy one that has only just read its file.
      const isServing = this.current?.workerConfig.configuration === configuration;
      watcher?.add(paths, isServing ? Date.now() : since);
    };
    onImports([...configuration.files, ...configuration.folders]);

    const workerConfig = await this.#workerConfigFor(configuration);
    const warnings = await this.#switchTo(
      new Generation(this.#generations + 1, workerConfig, {
        outputs: this.outputs,
        logger: this.logger,
        hangSeconds,
        inspect: inspector !== undefined,
        ticketSecret: () => this.#ticketSecret,
        logLevel: () => this.#logLevels.current,
        onImports,
        onReplaced: () => this.#forwardInspector(),
      }),
    );
    this.#generations += 1;
    this.input = input;
    watcher?.keepOnly(needed);
    if (inspector && written.settings.workers > 1) warnings.push('--inspect runs one worker, whatever <workers> says');
    if (isRoot() && !workerConfig.account?.uid)
      warnings.push('serving as root; name an unprivileged <user> in <server>');
    for (const warning of warnings) this.logger.warn(warning);
    return warnings;
  }

  async #workerConfigFor(configuration: Configuration): Promise<WorkerConfig> {
    const { settings, problems } = configuration;
    const toTerminal = process.stdout.isTTY && !settings.logDir && !settings.syslog;
    const usualLogFormat = toTerminal ? 'readable' : 'json';
    try {
      // An invalid configuration still goes to a worker, so that all its problems are reported. Its `<user>` may be
      // what failed to parse, so fall back to the current account instead of root.
      const fallback = problems.length > 0 ? this.current?.workerConfig.account : undefined;
      const account = (await findAccount(configuration)) ?? fallback;
      checkCanSwitchTo(account, configuration);
      return { configuration, account, usualLogFormat, logLevel: this.#logLevels.current, pinned: new Map() };
    } catch (error) {
      throw new ConfigError([...problems, ...problemsOf(error)]);
    }
  }

  /** Runs the reload transaction for a new generation. Returns its warnings. */
  async #switchTo(generation: Generation): Promise<string[]> {
    const { configuration, account } = generation.workerConfig;
    const { settings, problems } = configuration;
    const changes: StagedChange[] = [];
    const warnings = problems.length > 0 ? [] : await createDataFolders(settings, account);
    try {
      this.#throwIfStopping();
      this.#starting = generation;
      warnings.push(...(await this.#testExpectations(generation)));
      this.#throwIfStopping();
      warnings.push(...(await generation.load()));
      this.#starting = undefined;
      const { bound, change } = await this.#ports.prepare(settings.ports);
      changes.push(change);
      changes.push(await this.#pipe.prepare(settings));
      const logs = await this.outputs.prepare(settings, [...configuration.logFiles.values()]);
      // At the first start there are no old logs to keep, and the workers' first lines belong in the new ones.
      if (this.current) changes.push(logs);
      else logs.commit();
      this.#throwIfStopping();
      await generation.listen(bound);
    } catch (error) {
      // A generation that has finished loading is drained, not killed: it has stop hooks to run and may hold requests.
      if (this.#starting) await generation.kill();
      else await this.draining.add(generation, settings.shutdownTimeout);
      this.#starting = undefined;
      for (const change of changes) change.rollback();
      this.#throwIfStopping();
      throw error;
    }
    const old = this.current;
    this.current = generation;
    for (const change of changes) change.commit();
    this.#forwardInspector();
    if (old) await this.draining.add(old, settings.drainTimeout);
    return warnings;
  }

  /** A failure refuses a reload. At the start it is only a warning, so that a reboot never leaves the server down. */
  async #testExpectations(generation: Generation): Promise<string[]> {
    if (!this.current) {
      return generation.testExpectations().catch((error: unknown) => [`no <expect> was tested: ${messageOf(error)}`]);
    }
    const failures = await generation.testExpectations();
    if (failures.length > 0) throw new ConfigError({ message: failures.join('\n\n') });
    return [];
  }

  #forwardInspector(): void {
    const [worker] = this.current?.serving ?? [];
    this.#options.inspector?.forwardTo(worker?.inspectorPort);
  }

  #rotateTicketSecret(): void {
    this.#ticketSecret = randomBytes(32);
    for (const worker of this.current?.workers ?? []) worker.setTicketSecret(this.#ticketSecret);
  }

  #throwIfStopping(): void {
    if (this.#stopping) throw new ConfigError({ message: 'the server is stopping' });
  }
}

/** Creates `<datadir>` and `<uploaddir>`, since the workers may lack the permission. Returns a message per failure. */
async function createDataFolders(
  { dataDir, uploadDir }: ServerSettings,
  owner: Account | undefined,
): Promise<string[]> {
  const failures: string[] = [];
  for (const path of [dataDir, uploadDir]) {
    try {
      if (path) (await openFolder(path, { owner })).close();
    } catch (error) {
      failures.push(`cannot create ${path}: ${reasonOf(error)}`);
    }
  }
  return failures;
}
