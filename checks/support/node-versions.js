import path from 'node:path';
import { root, run } from '../../bench/harness.js';

/** Installs a version of Node from the npm package "node". Returns an environment in which `node` is that version. */
export async function withNode(version) {
  const prefix = path.join(root, `node-${version}`);
  await run('npm', ['install', '--prefix', prefix, '--no-save', '--no-audit', '--no-fund', `node@${version}`]);
  return { ...process.env, PATH: `${prefix}/node_modules/.bin:${process.env.PATH}` };
}
