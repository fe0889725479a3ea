import { resolve } from 'node:path';
import { reasonOf } from '../../base/diagnostics/problem.js';
import { LogOutputs } from '../../base/logging/log-outputs.js';
import type { LogLevel } from '../../base/logging/logger.js';
import type { ConfigInput } from '../../config/configuration.js';
import { runCommand } from './commands.js';
import { type CommandResult, serveControl } from './control-socket.js';
import { hangTimeout } from './heartbeat.js';
import { InspectorPort } from './inspector-port.js';
import { writePidFile } from './pid-file.js';
import { Supervisor } from './supervisor.js';

interface SuperviseOptions {
  readonly input: ConfigInput;
  readonly logLevel: LogLevel;
  readonly silent: boolean;
  readonly watch: boolean;
  readonly pidFile: string | undefined;
  /** The loopback port at which a debugger can attach to the worker. */
  readonly inspectPort?: number | undefined;
  /** Called once the server is serving. */
  onReady(supervisor: Supervisor): void;
}

/** Signals this close together count as one: npm forwards a Ctrl-C that the terminal has already delivered. */
const SAME_SIGNAL_MS = 500;

/** Runs the supervisor process. Resolves when the server has stopped, and rejects if it cannot start. */
export async function supervise(options: SuperviseOptions): Promise<void> {
  const { input, logLevel, silent, watch, pidFile, inspectPort, onReady } = options;
  const hangSeconds = hangTimeout();
  let finish: () => void;
  const finished = new Promise<void>((done) => {
    finish = done;
  });
  let stoppingSince: number | undefined;
  const stop = async (seconds?: number): Promise<void> => {
    stoppingSince ??= performance.now();
    await supervisor.stop(seconds);
    // Lets the reply to the `shutdown` command be sent first.
    setImmediate(finish);
  };
  const run = (line: string): Promise<CommandResult> => runCommand(line, supervisor, stop);

  const outputs = new LogOutputs(silent);
  const watcher = watch ? new (await import('./watcher.js')).Watcher(() => run('reload')) : undefined;
  const inspector = inspectPort === undefined ? undefined : new InspectorPort(inspectPort);
  const supervisor = new Supervisor({ input, outputs, logLevel, hangSeconds, watcher, inspector, onCommand: run });

  process.on('SIGHUP', () => run('reload'));
  for (const signal of ['SIGUSR1', 'SIGUSR2']) process.on(signal, () => run('reopen_logs'));
  for (const signal of ['SIGTERM', 'SIGINT']) {
    process.on(signal, () => {
      // A second signal stops the server without waiting for requests.
      const isSecondSignal = stoppingSince !== undefined && performance.now() - stoppingSince > SAME_SIGNAL_MS;
      return stop(isSecondSignal ? 0 : undefined);
    });
  }

  let closeControl: (() => void) | undefined;
  try {
    if (input.xml === undefined) {
      const files = (): string[] => [resolve(input.file), resolve(supervisor.input.file)];
      closeControl = await serveControl(files, run).catch((error: unknown) => {
        supervisor.logger.warn(`"ozoned reload", "stop" and "status" will not work: ${reasonOf(error)}`);
        return undefined;
      });
    }
    const debugAddress = await inspector?.open();
    await supervisor.load();
    if (pidFile) await writePidFile(pidFile);
    if (debugAddress) {
      outputs.print(
        'stdout',
        `Debugging at ${debugAddress}, where any user of this machine can run code as the worker\n`,
      );
    }
    for (const url of supervisor.urls) outputs.print('stdout', `Serving ${url}\n`);
    onReady(supervisor);
    await supervisor.serviceManager.ready();
    await finished;
  } catch (error) {
    if (stoppingSince !== undefined) return;
    await supervisor.stop(0);
    throw error;
  } finally {
    closeControl?.();
    await outputs.close();
  }
}
