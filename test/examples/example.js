import fs from 'node:fs';
import { expect } from 'vitest';
import { send } from '../support/client.js';
import { PROJECT, serve } from '../support/command.js';
import { tempTree, writeFiles } from '../support/files.js';
import { serveInProcess } from '../support/site.js';

const { scripts } = JSON.parse(fs.readFileSync(`${PROJECT}package.json`, 'utf8'));

/** A temporary copy of an example on a free port. `settings` maps pieces of its configuration to their replacements. */
export function copyExample(name, { settings, files = {} } = {}) {
  const root = tempTree({ node_modules: { link: `${PROJECT}node_modules` } });
  const source = `${PROJECT}examples/${name}`;
  fs.cpSync(source, root, { recursive: true, filter: (path) => path !== `${source}/data` });
  let conf = fs.readFileSync(`${root}/ozoned.conf`, 'utf8');
  expect(conf.match(/<port\b.*/g)).toEqual([expect.stringMatching(/^<port>127\.0\.0\.1:\d+<\/port>$/)]);
  conf = conf.replace(/:\d+<\/port>/, ':0</port>');
  for (const [from, to] of Object.entries(settings ?? {})) {
    expect(conf.split(from), from).toHaveLength(2);
    conf = conf.replace(from, to);
  }
  writeFiles(root, { ...files, 'ozoned.conf': conf });
  return root;
}

/** Serves such a copy with the arguments of the example's npm script. */
export async function runExample(name, changes) {
  const root = copyExample(name, changes);
  const [command, args] = scripts[`example:${name}`].split(/(?<=main\.js) /);
  expect(command).toBe(`cd examples/${name} && node ../../dist/src/cli/main.js`);
  const server = await serve(args.split(' '), root);
  return Object.assign(server, { root, get: (target, options) => send(server.port, target, options) });
}

/** Serves such a copy from this process. */
export async function loadExample(name, changes) {
  const port = await serveInProcess(copyExample(name, changes), 'ozoned.conf');
  return { port, get: (target, options) => send(port, target, options) };
}

/** What a refusal looks like to `toMatchObject`. */
export const refusal = (status, reason) => ({ status, headers: { reason } });
