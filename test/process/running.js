import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import http from 'node:http';
import { send } from '../support/client.js';
import { serve } from '../support/command.js';
import { tempTree, writeFiles } from '../support/files.js';
import { control } from '../support/in-process.js';
import { configuration } from '../support/site.js';

const PROBE = `import { text } from '../lib/text.mjs';
import { appendFileSync } from 'node:fs';
async function* ticks() {
  for (let n = 0; ; n++) yield await new Promise((done) => setTimeout(done, 20, 'data: ' + text + '\\n\\n'));
}
const pages = {
  '': () => ({ body: text }),
  pid: () => ({ body: String(process.pid) }),
  ids: () => ({ body: JSON.stringify([process.getuid(), process.getgid(), process.getgroups()]) }),
  events: () => ({ headers: { 'content-type': 'text/event-stream' }, body: ticks() }),
  crash: () => { setTimeout(() => { throw new Error('stray'); }); return { body: '' }; },
  spin: () => { process.on('SIGWINCH', () => { appendFileSync('spinning', ''); for (;;); }); return { body: String(process.pid) }; },
};
export default {
  name: 'probe',
  commands: { note: (args) => appendFileSync('notes', args.join('+') + '\\n'), clearcache: () => appendFileSync('notes', 'cleared\\n') },
  tags: { probe: { create: () => ({
    handle: ({ subPath }) => (pages[subPath] ? { kind: 'found', response: pages[subPath] } : { kind: 'next' }),
  }) } },
};`;

export const text = (value) => `export const text = '${value}';`;

export const conf = (server = '', host = '') =>
  configuration({
    loads: ['staticmod'],
    server: `<extension module="ext/probe.mjs"/>${server}`,
    host: `${host}<probe/><static dir="www"/>`,
  });

export const tree = (server, files) =>
  tempTree({ 'o.conf': conf(server), 'ext/probe.mjs': PROBE, 'lib/text.mjs': text('one'), 'www/a.txt': 'a', ...files });

/** The command, serving an extension whose `/` is the text of a file that it imports. */
export async function running({ server, files, flags = [], ...options } = {}) {
  const root = tree(server, files);
  const process = await serve(['-c', 'o.conf', ...flags], root, options);
  return Object.assign(process, {
    root,
    get: async (path = '/') => (await send(process.port, path)).body,
    write: (changes) => writeFiles(root, changes),
    command: (name) => control(name, root),
    /** A response whose body has not been read yet. */
    async open(path) {
      const [response] = await once(
        http.get({ host: '127.0.0.1', port: process.port, path, agent: false }),
        'response',
      );
      return response.on('error', () => {});
    },
  });
}

export function isAlive(pid) {
  try {
    process.kill(pid, 0);
    // An orphan stays a zombie where nothing reaps it.
    return process.platform !== 'linux' || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}
