import fs from 'node:fs';
import http from 'node:http';
import { onTestFinished } from 'vitest';
import { send } from '../support/client.js';
import { serve } from '../support/command.js';
import { tempTree } from '../support/files.js';
import { control } from '../support/in-process.js';
import { configuration } from '../support/site.js';

/**
 * Runs the command with two workers. Each of `workers` sends requests on a connection that stays with one of them.
 * `/pid/` is answered before `host` is reached.
 */
export async function twoWorkers({ loads, server = '', host, files }) {
  const root = tempTree({
    'o.conf': configuration({
      loads: [...loads, 'appmod'],
      server: `<workers>2</workers><commandpipe>pipe</commandpipe>${server}`,
      host: `<site path="pid"><app module="pid.mjs"/></site>${host}`,
    }),
    'pid.mjs': 'export default () => new Response(String(process.pid));',
    ...files,
  });
  const running = await serve(['-c', 'o.conf'], root);
  function connection() {
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    onTestFinished(() => agent.destroy());
    return (path, options) => send(running.port, path, { agent, ...options });
  }
  const workers = [connection(), connection()];
  const first = Number((await workers[0]('/pid/')).body);
  // The system chooses who accepts a connection, so the first worker is held still while the second is made.
  process.kill(first, 'SIGSTOP');
  await workers[1]('/pid/').finally(() => process.kill(first, 'SIGCONT'));
  return Object.assign(running, {
    root,
    workers,
    say: (line) => fs.appendFileSync(`${root}/pipe`, `${line}\n`),
    command: (name) => control(name, root),
  });
}
