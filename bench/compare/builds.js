// The programs under test: a Node, and builds of other commits to measure beside this one.
import fs from 'node:fs';
import { NODE_PACKAGE } from '../../scripts/deb/node-package.js';
import { PROJECT, root, run } from '../harness.js';

/** Fetches the Node that the Debian package holds, and returns its path. */
export async function packagedNode() {
  const archive = (await run('npm', ['pack', '--loglevel=error', NODE_PACKAGE])).trim();
  await run('tar', ['-xf', archive, 'package/bin/node']);
  return `${root}/package/bin/node`;
}

/** Builds a commit with its own dependencies, and returns the path of its command. */
export async function buildOf(commit) {
  const folder = fs.mkdtempSync(`${root}/build-`);
  await run('git', ['archive', '--output', `${folder}.tar`, commit], { cwd: PROJECT });
  await run('tar', ['-xf', `${folder}.tar`], { cwd: folder });
  await run('npm', ['ci', '--prefer-offline', '--no-audit'], { cwd: folder });
  return `${folder}/${JSON.parse(fs.readFileSync(`${folder}/package.json`, 'utf8')).bin.ozoned}`;
}
