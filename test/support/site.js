import { createServer } from 'ozoned';
import { onTestFinished } from 'vitest';
import { tempTree } from './files.js';

/** A whole configuration on a loopback port that the system chooses. Each part starts a line: `host` is on line 6. */
export function configuration({ loads = [], server = '', host = '', hosts = `<host>\n${host}\n</host>`, port = 0 }) {
  const extensions = loads.map((name) => `<extension name="${name}"/>`).join('');
  return `<ocsigen><server>\n<port>127.0.0.1:${port}</port>\n${extensions}\n${server}\n${hosts}\n</server></ocsigen>\n`;
}

/**
 * A server in this process, closed when the test ends. `@ROOT@` in the configuration is the folder of `files`.
 * `logs` gathers the parsed lines of the warning and error logs, `accessLog` the raw lines of the third.
 */
export async function site({ files, extensions, ...parts }) {
  const root = tempTree(files);
  const logs = [];
  const accessLog = [];
  const server = await createServer({
    file: `${root}/site.conf`,
    xml: configuration(parts).replaceAll('@ROOT@', root),
    extensions,
    log: (channel, line) => (channel === 'access' ? accessLog.push(line) : logs.push(JSON.parse(line))),
  });
  onTestFinished(() => server.close());
  return {
    root,
    server,
    logs,
    accessLog,
    get: (url, options) => server.inject({ url, ...options }),
    /** Opens the port and returns its number. */
    listen: async () => Number(new URL((await server.listen())[0]).port),
  };
}

/** Serves the configuration `name` of the folder `root` from this process until the test ends. Returns the port. */
export async function serveInProcess(root, name) {
  const before = process.cwd();
  process.chdir(root);
  onTestFinished(() => process.chdir(before));
  const server = await createServer({ file: `${root}/${name}`, log: () => {} });
  onTestFinished(() => server.close());
  return Number(new URL((await server.listen())[0]).port);
}
