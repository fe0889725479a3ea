import { parseWait } from '../config/server-settings.js';
import { messageOf } from '../diagnostics/problem.js';
import type { Outcome } from './control-socket.js';
import { describeStatus } from './status.js';
import type { Supervisor } from './supervisor.js';

/** Carries out an order from the command pipe, a signal, the watcher or the control socket, and logs a failure. */
export async function obey(
  line: string,
  supervisor: Supervisor,
  stop: (seconds?: number) => Promise<void>,
): Promise<Outcome> {
  const [order = '', ...args] = line.split(/\s+/);
  const rest = line.slice(order.length).trim() || undefined;
  try {
    switch (order) {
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
        await Promise.all(Array.from(supervisor.current?.serving ?? [], (worker) => worker.order([order, ...args])));
    }
    supervisor.logger.info(`carried out ${order}`);
    return { ok: true, text: 'Done' };
  } catch (error) {
    const what = order === 'reload' ? 'reload failed, and the old version goes on serving:\n' : `${order} failed: `;
    supervisor.logger.error(what + messageOf(error));
    return { ok: false, text: what + messageOf(error) };
  }
}

async function reload(supervisor: Supervisor, file: string | undefined): Promise<Outcome> {
  const before = supervisor.urls;
  const warnings = await supervisor.load(file);
  const added = supervisor.urls.filter((url) => !before.includes(url)).map((url) => `Serving ${url}`);
  const news = [`Reloaded ${supervisor.input.file}`, ...added].join('\n');
  supervisor.outputs.print('stdout', `${news}\n`);
  supervisor.logger.info(`reloaded ${supervisor.input.file}`);
  return { ok: true, text: [...warnings.map((warning) => `warning: ${warning}`), news].join('\n') };
}
