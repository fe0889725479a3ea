import { messageOf } from '../../base/diagnostics/problem.js';
import { parseWait } from '../../config/server-settings.js';
import { NO_SUCH_COMMAND } from '../../server/ipc/protocol.js';
import type { CommandResult } from './control-socket.js';
import type { Generation } from './generation.js';
import type { Supervisor } from './supervisor.js';

/** Runs a command from the command pipe, a signal, the watcher or the control socket, and logs a failure. */
export async function runCommand(
  line: string,
  supervisor: Supervisor,
  stop: (seconds?: number) => Promise<void>,
): Promise<CommandResult> {
  const [command = '', ...args] = line.split(/\s+/);
  const rest = line.slice(command.length).trim() || undefined;
  try {
    switch (command) {
      case 'reload':
        return await reload(supervisor, rest);
      case 'shutdown':
        await stop(rest === undefined ? undefined : parseWait(rest));
        return { ok: true, text: 'Stopped' };
      case 'status':
        return await describeStatus(supervisor);
      case 'reopen_logs':
        await supervisor.outputs.reopen();
        break;
      default:
        await runInWorkers(command, args, supervisor);
    }
    supervisor.logger.info(`carried out ${command}`);
    return { ok: true, text: 'Done' };
  } catch (error) {
    const what = command === 'reload' ? 'reload failed, and the old version goes on serving:\n' : `${command} failed: `;
    supervisor.logger.error(what + messageOf(error));
    return { ok: false, text: what + messageOf(error) };
  }
}

async function runInWorkers(command: string, args: string[], supervisor: Supervisor): Promise<void> {
  try {
    await Promise.all(Array.from(supervisor.current?.serving ?? [], (worker) => worker.runCommand([command, ...args])));
  } catch (error) {
    // An extension that is named "logs" keeps its own commands.
    const section = /^logs:(.*)/.exec(command)?.[1];
    if (section === undefined || !messageOf(error).startsWith(NO_SUCH_COMMAND)) throw error;
    if (args.length > 1) throw new Error('expected logs:SECTION LEVEL, or logs:SECTION to reset it');
    supervisor.setLogLevel(section, args[0]);
  }
}

async function reload(supervisor: Supervisor, file: string | undefined): Promise<CommandResult> {
  const before = supervisor.urls;
  const warnings = await supervisor.serviceManager.whileReloading(() => supervisor.load(file));
  const added = supervisor.urls.filter((url) => !before.includes(url)).map((url) => `Serving ${url}`);
  const summary = [`Reloaded ${supervisor.input.file}`, ...added].join('\n');
  supervisor.outputs.print('stdout', `${summary}\n`);
  supervisor.logger.info(`reloaded ${supervisor.input.file}`);
  return { ok: true, text: [...warnings.map((warning) => `warning: ${warning}`), summary].join('\n') };
}

/** What `ozoned status` prints. It is `ok` if a worker of the current generation answers. */
async function describeStatus({ current, draining, input, urls, failure }: Supervisor): Promise<CommandResult> {
  const generations = [...(current ? [current] : []), ...draining.generations];
  const workers = (await Promise.all(generations.map((one) => describeWorkers(one, one === current)))).flat();
  const ok = workers.some(({ serves }) => serves);
  const lines = [
    `${ok ? 'Running' : 'Running, but no worker serves,'} on ${input.file}: pid ${process.pid}, up ${Math.round(process.uptime())} s`,
    ...urls.map((url) => `  ${url}`),
    ...workers.map(({ line }) => `  ${line}`),
    ...new Set(workers.flatMap(({ notes }) => notes.map((note) => `  ${note}`))),
    ...(failure ? [`The last reload failed:\n${failure}`] : []),
  ];
  return { ok, text: lines.join('\n') };
}

function describeWorkers(
  generation: Generation,
  current: boolean,
): Promise<{ serves: boolean; line: string; notes: readonly string[] }[]> {
  return Promise.all(
    Array.from(generation.workers, async (worker) => {
      const status = await worker.status();
      const serving = generation.serving.has(worker);
      let state = 'draining';
      if (serving) state = 'serving';
      else if (current) state = 'starting or leaving';
      const load = status
        ? `${status.connections} connections, ${status.requests} requests, ${Math.round(status.rss / 1e6)} MB`
        : 'not answering';
      return {
        serves: serving && !!status,
        notes: (serving && status?.notes) || [],
        line: `worker ${worker.pid}: generation ${generation.number}, ${state}, ${load}`,
      };
    }),
  );
}
