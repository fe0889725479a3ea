import { fork } from 'node:child_process';
import { ConfigError } from '../base/diagnostics/problem.js';
import type { LogLevel } from '../base/logging/logger.js';
import { childExecArgv } from '../base/system/inspector.js';
import type { ConfigInput } from '../config/configuration.js';
import { supervise } from '../process/supervisor/supervise.js';
import type { Supervisor } from '../process/supervisor/supervisor.js';
import { type FolderFlags, folderConfiguration, listingAdvice, trustAdvice } from './serve-folder.js';

export interface RunFlags extends FolderFlags {
  readonly config?: string | undefined;
  readonly serve?: string;
  readonly daemon?: boolean;
  readonly pidfile?: string;
  readonly watch?: boolean;
  readonly inspect?: number;
  readonly silent?: boolean;
  readonly verbose?: number;
  readonly veryverbose?: boolean;
  readonly debug?: boolean;
}

const LEVELS: readonly LogLevel[] = ['warn', 'info', 'debug'];

/** Serves until told to stop. `commands` are the names of the subcommands. */
export async function run(dir: string | undefined, flags: RunFlags, commands: readonly string[]): Promise<void> {
  const input = chooseInput(dir, flags, commands);
  if (!isDaemon) warnOfPortAsPidFile(flags);
  if (flags.daemon && !isDaemon) {
    process.exitCode = await startDaemon();
    return;
  }
  let verbosity = flags.verbose ?? 0;
  if (flags.veryverbose) verbosity = 2;
  if (flags.debug) verbosity = 3;
  await supervise({
    input,
    logLevel: LEVELS[verbosity] ?? 'trace',
    silent: flags.silent ?? false,
    watch: flags.watch ?? false,
    pidFile: flags.pidfile,
    inspectPort: flags.inspect,
    onReady(supervisor) {
      if (flags.https) supervisor.outputs.print('stdout', `${trustAdvice()}\n`);
      const advice = listingAdvice(dir ?? flags.serve, flags);
      if (advice) supervisor.outputs.print('stdout', `${advice}\n`);
      if (isDaemon) reportReady(supervisor);
    },
  });
}

function chooseInput(dir: string | undefined, flags: RunFlags, commands: readonly string[]): ConfigInput {
  if ([dir, flags.serve, flags.config].filter((given) => given !== undefined).length > 1) {
    const hint = commands.includes(dir ?? '') ? `Write the command first: ozoned ${dir} -c FILE` : undefined;
    throw new ConfigError({ message: 'name one configuration file or one folder, not several', hint });
  }
  if (flags.config === undefined) return folderConfiguration(dir ?? flags.serve, flags);
  if (flags.spa || flags.reverseProxy !== undefined) {
    const hint =
      'Name a folder, or write <static dir="..." fallback="index.html"/> and <revproxy to="..."/> in the file.';
    throw new ConfigError({ message: `--spa and --reverse-proxy do not apply to ${flags.config}`, hint });
  }
  if (flags.port !== undefined || flags.host || flags.directoryListing) {
    const hint = 'Name a folder, or write <port> and <listdirs> in the file.';
    throw new ConfigError({ message: '--port, --host and --directory-listing are for serving a folder', hint });
  }
  if (flags.https) {
    const hint = 'Name a folder, or write <port protocol="HTTPS"> and <acme directory="local"/> in the file.';
    throw new ConfigError({ message: '--https is for serving a folder', hint });
  }
  return { file: flags.config };
}

function warnOfPortAsPidFile({ pidfile = '', config }: RunFlags): void {
  if (!/^\d{1,5}$/.test(pidfile)) return;
  const advice =
    config === undefined ? `write -P ${pidfile}` : 'write <port> in the configuration (-P is for a folder)';
  console.error(
    `warning: -p names a pid file, so a file called "${pidfile}" is written. To choose the port, ${advice}.`,
  );
}

const MARK = 'OZONED_DAEMON_CHILD';

/** Whether this process is the one that `startDaemon` left running. */
const isDaemon = process.env[MARK] !== undefined;
delete process.env[MARK];

/** Runs the same command in a session of its own, and shows its output until it serves. Returns the exit code. */
function startDaemon(): Promise<number> {
  const child = fork(process.argv[1] ?? '', process.argv.slice(2), {
    detached: true,
    execArgv: childExecArgv('supervisor'),
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    env: { ...process.env, [MARK]: '1' },
  });
  child.stdout?.pipe(process.stdout);
  child.stderr?.pipe(process.stderr);
  return new Promise((resolve, reject) => {
    // Output that it wrote before this message is read in this turn of the event loop at the latest.
    child.on('message', () => setImmediate(resolve, 0));
    child.on('close', (code) => resolve(code || 1)).on('error', reject);
  });
}

/** Lets the process that started this daemon return. */
function reportReady({ current, logger }: Supervisor): void {
  const { logDir, syslog } = current?.workerConfig.configuration.settings ?? {};
  if (!logDir && !syslog) logger.warn('a daemon without <logdir> or <syslog> keeps no logs');
  process.send?.('ready');
}
